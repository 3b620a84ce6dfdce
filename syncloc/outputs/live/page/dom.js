// Ids and names are users' text. They reach the page only as textContent, or drawn on a canvas.

export const byId = (id) => document.getElementById(id);

export function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

/** Writing the same text again would end a selection, and be read out again. */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/** Give `parent` a child for each key, in order. Those that stay keep their focus. */
export function syncChildren(parent, keys, create) {
  const wanted = new Set(keys);
  const known = new Map();
  for (const child of [...parent.children]) {
    if (wanted.has(child.dataset.key)) known.set(child.dataset.key, child);
    else child.remove();
  }
  return keys.map((key, at) => {
    const child = known.get(key) ?? create(key);
    child.dataset.key = key;
    if (parent.children[at] !== child) parent.insertBefore(child, parent.children[at] ?? null);
    return child;
  });
}

/** A cleared context in CSS pixels, with as many real pixels as the screen has. */
export function clearCanvas(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  const ratio = window.devicePixelRatio;
  const [wide, high] = [Math.round(width * ratio), Math.round(height * ratio)];
  if (canvas.width !== wide || canvas.height !== high)
    Object.assign(canvas, { width: wide, height: high });
  const context = canvas.getContext("2d");
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  context.clearRect(0, 0, width, height);
  context.lineCap = context.lineJoin = "round";
  return { context, width, height };
}
