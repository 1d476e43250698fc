"use strict";
// A person's marks: "query document" (both percent-encoded) -> 1 for needed, 0 for not needed.
const marksBar = document.getElementById("marks");
const storageKey = `recap-audit marks ${marksBar.dataset.run}`;
const marks = new Map(remembered());
let unsaved = false;

function remembered() {
  try {
    return new Map(JSON.parse(localStorage.getItem(storageKey)));
  } catch {
    return []; // some browsers give a file no storage
  }
}

function remember() {
  try {
    localStorage.setItem(storageKey, JSON.stringify([...marks]));
  } catch {
    unsaved = marks.size > 0;
  }
  showMarks(document);
}

function keyOf(holder) {
  return `${holder.closest("[data-query]").dataset.query} ${holder.dataset.doc}`;
}

function addMarkButtons(root) {
  for (const holder of root.querySelectorAll(".mark:empty")) {
    for (const [textContent, value, className] of [["Needed", 1, "good"], ["Not needed", 0, "bad"]]) {
      holder.append(Object.assign(document.createElement("button"), { type: "button", textContent, value, className }));
    }
  }
  showMarks(root);
}

function showMarks(root) {
  for (const button of root.querySelectorAll(".mark button")) {
    button.setAttribute("aria-pressed", marks.get(keyOf(button.parentElement)) === +button.value);
  }
  marksBar.hidden = !marks.size;
  document.getElementById("marked").textContent = `${marks.size} marked.`;
}

function cell(encoded) {
  const id = decodeURIComponent(encoded);
  return id.includes('"') ? `"${id.replaceAll('"', '""')}"` : id;
}

function saveMarks() {
  const lines = [...marks].map(([key, grade]) => `${key.split(" ").map(cell).join("\t")}\t${grade}\n`);
  const file = new Blob(["query-id\tcorpus-id\tscore\n", ...lines], { type: "text/tab-separated-values" });
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: "labels.tsv" }).click();
  unsaved = false;
}

document.addEventListener("click", (event) => {
  const button = event.target.closest(".mark button");
  if (!button) return;
  const key = keyOf(button.parentElement);
  if (marks.get(key) === +button.value) marks.delete(key);
  else marks.set(key, +button.value);
  remember();
});
document.getElementById("save").addEventListener("click", saveMarks);
document.getElementById("clear").addEventListener("click", () => {
  if (!confirm("Remove all marks from this page?")) return;
  marks.clear();
  remember();
});
addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
addMarkButtons(document);
