const form = document.querySelector("form"), list = document.querySelector(".scenes");
const order = form.elements.order, direction = form.elements.direction;
const scenes = all(".scene");
const words = new Map(scenes.map(scene => {
  const parts = all("h2, .badge, p, li", scene);  // not the labels that every card has
  return [scene, parts.map(part => part.textContent).join("\n").toLowerCase()];
}));
let descending = false;

function filter() {
  const kind = form.querySelector(":checked[name=kind]").value;
  const wanted = form.elements.search.value.toLowerCase().split(/\s+/);
  for (const scene of scenes) {
    const isOfKind = !kind || scene.dataset.kind === kind;
    scene.hidden = !(isOfKind && wanted.every(word => words.get(scene).includes(word)));
  }
  const count = scenes.filter(scene => !scene.hidden).length;
  form.elements.shown.value = `${count} of ${scenes.length} shown`;
}

function sort() {
  const way = {isText: "text" in order.selectedOptions[0].dataset, descending};
  const valueOf = scene => order.value === "name"
    ? scene.querySelector("h2").textContent
    : scene.dataset[order.value];
  const wanted = sorted(scenes, valueOf, way), now = [...list.children];
  if (wanted.some((scene, place) => scene !== now[place])) list.replaceChildren(...wanted);
  direction.textContent = descending ? "▼ Descending" : "▲ Ascending";
}

follow(form, filter);
follow(order, () => {
  descending = "descending" in order.selectedOptions[0].dataset;
  sort();
});
direction.addEventListener("click", () => {
  descending = !descending;
  sort();
});
form.addEventListener("submit", event => event.preventDefault());
