// Light or dark, as the system has it or the user chooses. The colours are in style.css.

const NAMES = [
  "panel",
  "line",
  "ink",
  "muted",
  "ground",
  "floor",
  "grid",
  "edge",
  "wall",
  "link",
  "anchor",
  "located",
  "truth",
  "ambiguous",
  "unlocated",
  "lost",
  "off",
];
const root = document.documentElement;
const systemDark = matchMedia("(prefers-color-scheme: dark)");
const system = () => (systemDark.matches ? "dark" : "light");

export const colours = {};
export const font = (size, weight = 400) => `${weight} ${size}px ${colours.family}`;

/** Returns a function that switches to the other theme. */
export function followTheme(onChange) {
  const apply = (theme) => {
    root.dataset.theme = theme;
    const style = getComputedStyle(document.body);
    for (const name of NAMES) colours[name] = style.getPropertyValue(`--${name}`).trim();
    colours.silent = colours.lost;
    colours.family = style.fontFamily;
    onChange();
  };
  systemDark.addEventListener("change", () => apply(storedTheme() ?? system()));
  apply(storedTheme() ?? system());
  return () => {
    const theme = root.dataset.theme === "dark" ? "light" : "dark";
    storeTheme(theme === system() ? "" : theme);
    apply(theme);
  };
}

function storedTheme() {
  try {
    return localStorage.getItem("theme") || null;
  } catch {
    return null; // a browser may forbid storage
  }
}

function storeTheme(theme) {
  try {
    localStorage.setItem("theme", theme);
  } catch {
    // The choice then lasts only as long as the page.
  }
}
