// Small helpers for the document. Users' text enters it only as text nodes, never as markup.
const dom = (() => {
  const $ = (id) => document.getElementById(id);

  function element(tag, properties, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }

  const bold = (text) => element("b", {}, text);
  const hint = (text) => element("p", { className: "hint" }, text);

  // Lets a name such as "wall_thickness" wrap after its underscores.
  const breakable = (name) => name.split(/(?<=_)/).flatMap((part, k) => (k ? [element("wbr"), part] : [part]));

  // The `disabled` attribute would take the keyboard's focus away from the button.
  const enable = (button, on) => button.setAttribute("aria-disabled", !on);

  return { $, element, bold, hint, breakable, enable };
})();
