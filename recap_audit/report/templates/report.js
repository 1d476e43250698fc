"use strict";
const list = document.getElementById("rows");
const rows = [...list.querySelectorAll(".query")];
const search = document.getElementById("search");
const kind = document.getElementById("kind");
const searchable = new Map();
const ESCAPES = { "&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&#34;", "'": "&#39;" };

// What a query or a document opens to waits as text: our own markup, with users' text already escaped.
function markupOf(holder) {
  return holder.querySelector("noscript").textContent;
}

function build(holder) {
  if (holder.lastElementChild.matches("noscript")) {
    holder.insertAdjacentHTML("beforeend", markupOf(holder));
    addMarkButtons(holder);
    for (const quote of holder.querySelectorAll("[data-text-of]")) {
      quote.textContent = build(document.getElementById(quote.dataset.textOf)).querySelector(".prose").textContent;
    }
  }
  return holder;
}

function folded(text) {
  return text.normalize("NFD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
}

// Users' text, still escaped, and none of the page's own words.
function textOf(row) {
  if (!searchable.has(row)) {
    const details = markupOf(row);
    const quoted = [...details.matchAll(/data-text-of="([\w-]+)"/g)].map((match) => document.getElementById(match[1]));
    const inside = [...(details + quoted.map(markupOf).join("")).matchAll(/<bdi>([^<]*)/g)].map((match) => match[1]);
    const own = [...row.firstElementChild.querySelectorAll("bdi")].map((part) => escaped(part.textContent));
    searchable.set(row, folded([...own, ...inside].join("\n")));
  }
  return searchable.get(row);
}

function escaped(text) {
  return text.replace(/[&<>"']/g, (character) => ESCAPES[character]);
}

function filter() {
  const words = folded(escaped(search.value)).split(/\s+/).filter(Boolean);
  const holds = (row, word) => (word.startsWith("missed:") ? row.dataset.missed : textOf(row)).includes(word);
  for (const row of rows) {
    row.hidden = !(row.dataset.kinds.split(" ").includes(kind.value) && words.every((word) => holds(row, word)));
  }
  const shown = rows.filter((row) => !row.hidden).length;
  document.getElementById("shown").textContent = `${shown} of ${rows.length} shown`;
}

function show(words, which = "all") {
  search.value = words;
  kind.value = which;
  filter();
}

function sort(order) {
  const collator = new Intl.Collator(undefined, { numeric: true });
  const question = (row) => row.querySelector(".question").textContent;
  const compare = {
    urgency: () => 0,
    misses: (a, b) => b.dataset.misses - a.dataset.misses,
    question: (a, b) => collator.compare(question(a), question(b)),
  }[order];
  list.append(...[...rows].sort(compare));
}

function reveal(id) {
  const row = document.getElementById(id);
  if (row?.matches(".statistics")) row.open = true;
  if (!rows.includes(row)) return;
  if (row.hidden) show("");
  build(row);
  row.open = true;
  row.scrollIntoView();
  row.firstElementChild.focus();
}

document.addEventListener("click", (event) => {
  const target = event.target.closest("a, .query > summary");
  if (!target) return;
  if (target.dataset.kind) show("", target.dataset.kind);
  else if (target.dataset.search) show(target.dataset.search);
  else if (target.hash) reveal(target.hash.slice(1));
  else if (target.matches("summary")) build(target.parentElement);
});
list.addEventListener("toggle", (event) => event.target.matches(".query") && build(event.target), true);
document.addEventListener("beforetoggle", (event) => event.target.matches("[popover]") && build(event.target), true);
search.addEventListener("input", filter);
kind.addEventListener("change", filter);
document.getElementById("order").addEventListener("change", (event) => sort(event.target.value));
document.querySelector(".controls").hidden = false;
filter();
reveal(location.hash.slice(1));
