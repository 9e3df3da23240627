"use strict";
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const naturalOrder = new Intl.Collator("en", {numeric: true}).compare;

// A sorted copy. `valueOf` gives an item's value as text; those with none come last either way.
function sorted(items, valueOf, {isText, descending}) {
  const order = isText ? naturalOrder : (a, b) => a - b;
  const sign = descending ? -1 : 1;
  return items
    .map(item => ({item, value: valueOf(item)}))
    .sort((a, b) => (a.value === "") - (b.value === "") || sign * order(a.value, b.value))
    .map(each => each.item);
}

// Also on "pageshow": by then a browser has restored the controls of an earlier visit.
function follow(control, update) {
  control.addEventListener("input", update);
  addEventListener("pageshow", update);
}
