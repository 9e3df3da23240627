const SWIPE = 8;  // CSS pixels that a finger moves before its direction counts

for (const slider of all(".slider")) {
  const input = slider.querySelector("input");
  const divide = () => slider.style.setProperty("--split", input.value + "%");
  const moveTo = event => {
    const box = slider.getBoundingClientRect();
    input.value = 100 * (event.clientX - box.left) / box.width;
    divide();
  };
  follow(input, divide);
  // The input serves the keyboard alone: it would jump to a finger that only means to scroll.
  let start = null, isDragging = false;
  slider.addEventListener("pointerdown", event => {
    start = event;
    isDragging = event.pointerType === "mouse";
    slider.setPointerCapture(event.pointerId);
  });
  slider.addEventListener("pointermove", event => {
    if (!start) return;
    const across = Math.abs(event.clientX - start.clientX);
    isDragging ||= across > Math.max(SWIPE, Math.abs(event.clientY - start.clientY));
    if (isDragging) moveTo(event);
  });
  slider.addEventListener("lostpointercapture", () => { start = null; });
  slider.addEventListener("click", event => {
    if (event.target === input) return;  // from assistive software, with no place
    moveTo(event);
    input.focus({preventScroll: true, focusVisible: false});
  });
}

for (const select of all("select")) {
  const show = () => {
    const sources = all(".close-up", document.getElementById(select.value));
    all(".slider ." + select.id).forEach((image, place) => {
      image.src = sources[place].src;
      image.alt = sources[place].alt;
    });
    for (const caption of all(".sides ." + select.id)) {
      caption.textContent = select.selectedOptions[0].textContent;
    }
  };
  follow(select, show);
  show();
}

const headings = all("thead th"), rows = all("tbody tr");
headings.forEach((heading, column) => heading.addEventListener("click", () => {
  const before = heading.getAttribute("aria-sort");
  const descending = before ? before === "ascending" : "higher" in heading.dataset;  // best first
  headings.forEach(other => other.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
  const way = {isText: "text" in heading.dataset, descending};
  rows[0].parentNode.append(...sorted(rows, row => row.cells[column].dataset.value, way));
}));
