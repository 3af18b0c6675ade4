// Fits names into the room that a plot has. They wrap first, and are shortened only if they must be.
const names = (() => {
  const FONT = { family: getComputedStyle(document.body).fontFamily, size: 12 };
  const LINE = 1.3 * FONT.size; // pixels, as plotly spaces lines
  const UNIT = / ?(\([^()]+\)|\[[^[\]]+\])$| (in|\/) \S+$/; // as in "cost (EUR)" or "span in mm"
  const LONGEST_UNIT = 16, SHORTEST = 4; // characters; a longer bracket is a remark

  const ruler = document.createElement("canvas").getContext("2d");
  ruler.font = `bold ${FONT.size}px ${FONT.family}`;
  const widthOf = (text) => ruler.measureText(text).width;

  // plotly reads tags and entities in every label.
  const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

  function withoutUnit(name) {
    const at = name.search(UNIT);
    return at > 0 && name.length - at <= LONGEST_UNIT ? [name.slice(0, at), name.slice(at)] : [name, ""];
  }

  // Lines of at most `width` pixels. They break at a space or a joining sign if there is one.
  function wrapped(name, width) {
    const [stem, unit] = withoutUnit(name), lines = [""];
    const words = [...stem.split(/(?= )|(?<=[_-])/), unit];
    for (const piece of words.flatMap((word) => (widthOf(word.trim()) > width ? [...word] : [word]))) {
      const line = lines.pop();
      lines.push(...(line && widthOf(line + piece) > width ? [line, piece.trimStart()] : [line + piece]));
    }
    return lines;
  }

  // The unit, and `longest` other characters: the start, and where it parts from the most similar.
  function abridged(name, others, longest) {
    const [stem, unit] = withoutUnit(name), letters = [...stem];
    if (letters.length <= longest) return name;
    const part = (from, to) => letters.slice(from, to).join("").trim();
    const shared = (other) => letters.findIndex((letter, i) => letter !== other[i]);
    const parting = Math.max(...others.map((other) => shared([...other])));
    if (parting < longest - 3) return `${part(0, longest - 1)}…${unit}`;
    const head = Math.floor(longest / 3), room = longest - head - 1;
    const word = Math.max(letters.lastIndexOf(" ", parting - 1) + 1, parting - Math.floor(room / 2));
    const from = Math.min(word, letters.length - room);
    const rest = from + room < letters.length ? `${part(from, from + room - 1)}…` : part(from);
    return `${part(0, head)}…${rest}${unit}`;
  }

  // The lines of each name. Names that would look alike are numbered.
  function fitted(all, width, mostLines) {
    const fit = (name, prefix) => {
      const most = Math.ceil((mostLines * width) / widthOf("i"));
      for (let longest = Math.min(name.length, most); ; longest--) {
        const lines = wrapped(prefix + abridged(name, all, longest), width);
        if (lines.length <= mostLines || longest <= SHORTEST) return lines;
      }
    };
    const short = all.map((name) => fit(name, "")), texts = short.map(String);
    const alike = (k) => texts.some((text, other) => text === texts[k] && all[other] !== all[k]);
    return short.map((lines, k) => (alike(k) ? fit(all[k], `${k + 1}: `) : lines));
  }

  const heightOf = (labels) => LINE * Math.max(...labels.map((lines) => lines.length));
  const widest = (labels) => Math.max(0, ...labels.flat().map(widthOf));
  const withSuffix = (label, suffix) => (suffix ? [...label, suffix] : label);

  return { FONT, LINE, widthOf, heightOf, widest, withSuffix, plain, fitted };
})();
