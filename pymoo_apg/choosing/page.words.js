// Names and numbers as the page writes them. Those that differ must look different.
const words = (() => {
  "use strict";

  const MOST_DIGITS = 17; // these tell any two floats apart
  const LONGEST_TICK = 7; // digits

  // plotly reads tags and entities in every label. In 3-D it reads only tags.
  const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  const plainInSpace = (text) => text.replace(/<(?=[a-z/])/gi, "< ");

  // At most `longest` characters of each name, with the place where it parts from the most similar.
  // Those that would still look alike stay whole.
  function abridged(names, longest) {
    const sorted = [...names].sort(), places = new Map(sorted.map((name, k) => [name, k]));
    const short = names.map((name) => {
      if (name.length <= longest) return name;
      const shared = (other = "") => [...name].findIndex((letter, i) => letter !== other[i]);
      const parting = Math.max(...[-1, 1].map((by) => shared(sorted[places.get(name) + by])));
      if (parting < longest - 3) return `${name.slice(0, longest - 1)}…`;
      const head = Math.floor(longest / 3), room = longest - head - 1;
      const word = Math.max(name.lastIndexOf(" ", parting) + 1, parting - Math.floor(room / 2));
      const from = Math.min(word, name.length - room);
      const rest = from + room < name.length ? `${name.slice(from, from + room - 1)}…` : name.slice(from);
      return `${name.slice(0, head)}…${rest}`;
    });
    const counts = new Map();
    for (const one of short) counts.set(one, (counts.get(one) ?? 0) + 1);
    return short.map((one, k) => (counts.get(one) > 1 ? names[k] : one));
  }

  function rounded(value, digits = 3) {
    const near = Number(value.toPrecision(digits)), size = Math.abs(near);
    return size && (size < 1e-4 || size >= 10 ** Math.max(digits + 4, 9)) ? near.toExponential() : String(near);
  }

  // Enough digits to tell neighbours apart, even on a narrow zoom. A steady column's
  // decimals are the error of descents, so it gets only its whole part in full.
  function digitsOf({ least, most, flat }) {
    const size = Math.max(Math.abs(least), Math.abs(most));
    const digits = flat ? Math.ceil(Math.log10(size)) : 4 + Math.round(Math.log10(size / (most - least)));
    return Math.min(Math.max(digits, 5), MOST_DIGITS);
  }

  // The nearest other values of the column, below and above.
  function neighbours(column, value) {
    const sorted = (column.sorted ??= Float64Array.from(new Set(column.values)).sort());
    let low = 0, high = sorted.length - 1;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (sorted[middle] < value) low = middle + 1;
      else high = middle;
    }
    return [sorted[low - 1], sorted[low + 1]].filter((other) => other !== undefined);
  }

  // With as many more digits as it takes for different values to look different.
  function written(column, value, fewer = 0) {
    if (column.options) return column.options[value];
    if (Number.isSafeInteger(value)) return String(value);
    const others = column.flat ? [] : neighbours(column, value);
    let digits = digitsOf(column) - fewer;
    while (digits < MOST_DIGITS && others.some((other) => rounded(other, digits) === rounded(value, digits))) digits++;
    return rounded(value, digits);
  }

  // A few round values within the range of a column, and their labels. Where those would be long,
  // they count from the first, and the title says so by its `suffix`.
  function ticksOf(column, most) {
    const rough = (column.most - column.least) / most, decade = 10 ** Math.floor(Math.log10(rough));
    const gap = decade * [1, 2, 5, 10].find((factor) => factor * decade >= 0.999 * rough);
    const first = Math.ceil(column.least / gap - 1e-3), last = Math.floor(column.most / gap + 1e-3);
    const tickvals = column.flat ? [column.least] : Array.from({ length: last - first + 1 }, (_, k) => (first + k) * gap);
    const digits = digitsOf(column), from = tickvals[0];
    if (digits <= LONGEST_TICK) return { tickvals, ticktext: tickvals.map((value) => rounded(value, digits)), suffix: "" };
    const suffix = ` ${from < 0 ? "+" : "−"} ${rounded(Math.abs(from), digits)}`;
    return { tickvals, ticktext: tickvals.map((_, k) => rounded(k * gap)), suffix };
  }

  return { plain, plainInSpace, abridged, rounded, digitsOf, written, ticksOf };
})();
