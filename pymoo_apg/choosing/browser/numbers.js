// Numbers as the page writes and reads them. Those that differ must look different.
const numbers = (() => {
  const FEWEST_DIGITS = 5, MOST_DIGITS = 17; // the most tell any two floats apart
  const LONGEST_TICK = 7; // digits

  const counted = (n) => n.toLocaleString("en");
  const plural = (n, noun) => `${counted(n)} ${noun}${n === 1 ? "" : "s"}`;

  function rounded(value, digits = 3) {
    const near = Number(value.toPrecision(digits)), size = Math.abs(near);
    return size && (size < 1e-4 || size >= 10 ** Math.max(digits + 4, 9)) ? near.toExponential() : String(near);
  }

  // Enough digits to tell neighbours apart, even on a narrow zoom. A steady column's
  // decimals are the error of descents, so it gets only its whole part in full.
  function digitsOf({ least, most, flat }) {
    const size = Math.max(Math.abs(least), Math.abs(most));
    const digits = flat ? Math.ceil(Math.log10(size)) : 4 + Math.round(Math.log10(size / (most - least)));
    return Math.min(Math.max(digits, FEWEST_DIGITS), MOST_DIGITS);
  }

  // The different values of a column, in rising order.
  const distinct = (column) => (column.distinct ??= Float64Array.from(new Set(column.values)).sort());

  // The nearest other values of the column, below and above.
  function neighbours(column, value) {
    const sorted = distinct(column);
    let low = 0, high = sorted.length - 1;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (sorted[middle] < value) low = middle + 1;
      else high = middle;
    }
    return [sorted[low - 1], sorted[low + 1]].filter((other) => other !== undefined);
  }

  // With as many more digits as it takes for different values to look different.
  function written(column, value) {
    if (column.options) return column.options[value];
    if (Number.isSafeInteger(value)) return String(value);
    const others = column.flat ? [] : neighbours(column, value);
    let digits = digitsOf(column);
    while (digits < MOST_DIGITS && others.some((other) => rounded(other, digits) === rounded(value, digits))) digits++;
    return rounded(value, digits);
  }

  // Whether the page writes `value` as `number`. Most values are too far off to need writing.
  const showsAs = (column, value, number) =>
    Math.abs(value - number) <= Math.abs(value) * 10 ** (1 - FEWEST_DIGITS) && Number(written(column, value)) === number;

  // A number as people type it, with a decimal point or comma. Gives { value }, { error },
  // or neither for empty text.
  function read(typed) {
    let text = typed.replace(/\s/g, "").replaceAll("−", "-");
    if (!text) return {};
    if (/^[-+]?[1-9]\d{0,2},\d{3}$/.test(text)) {
      return { error: `${text} could mean ${text.replace(",", "")} or ${text.replace(",", ".")}. Type one of those.` };
    }
    const inThousands = /^[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$/.test(text);
    text = inThousands ? text.replaceAll(",", "") : text.replace(",", ".");
    const isNumber = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(text) && Number.isFinite(Number(text));
    return isNumber ? { value: Number(text) } : { error: `“${typed.trim()}” is not a number, such as 5.5 or 2e-3.` };
  }

  // A few round values within the range of a column, and their labels. Where those would be long,
  // they count from the first, and the axis's name says so by its `suffix`.
  function ticksOf(column, most) {
    if (column.flat) return { tickvals: [column.least], ticktext: [written(column, column.least)], suffix: "" };
    const rough = Math.max((column.most - column.least) / most, column.whole ? 1 : 0);
    const decade = 10 ** Math.floor(Math.log10(rough));
    const gap = decade * [1, 2, 5, 10].find((factor) => factor * decade >= 0.999 * rough);
    const first = Math.ceil(column.least / gap - 1e-3), last = Math.floor(column.most / gap + 1e-3);
    const tickvals = Array.from({ length: last - first + 1 }, (_, k) => (first + k) * gap);
    const digits = digitsOf(column), from = tickvals[0];
    if (digits <= LONGEST_TICK) return { tickvals, ticktext: tickvals.map((value) => rounded(value, digits)), suffix: "" };
    const suffix = `${from < 0 ? "+" : "−"} ${rounded(Math.abs(from), digits)}`;
    return { tickvals, ticktext: tickvals.map((_, k) => rounded(k * gap)), suffix };
  }

  return { counted, plural, rounded, digitsOf, distinct, written, showsAs, read, ticksOf };
})();
