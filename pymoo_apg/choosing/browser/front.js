// The data that page.py embeds, as columns in the order of the CSV file. A design is a row number.
const front = (() => {
  const data = JSON.parse(dom.$("data").textContent), { count } = data;
  const rows = Array.from({ length: count }, (_, row) => row);

  function unpack(text) {
    const letters = atob(text), bytes = new Uint8Array(letters.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
    return bytes;
  }

  const part = (all, k) => all.subarray(k * count, (k + 1) * count);
  const cells = new Float64Array(unpack(data.columns).buffer), columns = [];

  // A `flat` column has no range to speak of. With `options`, the values are indices of those texts.
  function take(name) {
    const index = columns.length, values = part(cells, index), options = data.options[index];
    const finite = values.some(Number.isFinite) ? values.filter(Number.isFinite) : [0];
    columns.push({
      name, index, values, options,
      least: finite.reduce((a, b) => Math.min(a, b)),
      most: finite.reduce((a, b) => Math.max(a, b)),
      flat: data.flat[index],
      whole: values.every(Number.isSafeInteger),
      isChoice: Boolean(options || data.isChoice[index]),
    });
    return columns[index];
  }

  const variables = data.variables.map(take), objectives = data.objectives.map(take);
  const constraints = data.constraints.map(take);
  for (const f of objectives) f.weights = take("weight").values;
  take("stationarity");
  const binding = unpack(data.binding), shades = unpack(data.shades);
  constraints.forEach((g, k) =>
    Object.assign(g, { prices: take("price").values, binding: part(binding, k), isEquality: k >= data.nInequalities }));
  variables.forEach((x, i) => (x.shades = part(shades, i)));

  // Where a value lies in its column's range, from 0 to 1.
  const shareOf = ({ least, most, flat }, value) => (flat ? 0.5 : (value - least) / (most - least));
  const share = (column, row) => shareOf(column, column.values[row]);

  const textOf = (column, row) => numbers.written(column, column.values[row]);
  const nameOf = (row) => `Design ${row + 1}`;
  const sortedBy = (some, key) => [...some].sort((a, b) => key(a) - key(b));
  // At most `most` of a list, evenly apart.
  const thinned = (list, most) => list.filter((_, k) => k % Math.max(Math.ceil(list.length / most), 1) === 0);

  function csv(some) {
    const cell = (column, row) => {
      const value = column.values[row];
      return column.options ? data.csvOptions[column.index][value] : Number.isNaN(value) ? "" : value;
    };
    return [data.csvHeader, ...some.map((row) => columns.map((column) => cell(column, row)).join(",")), ""].join("\n");
  }

  return { data, count, rows, columns, variables, objectives, constraints, shareOf, share, textOf, nameOf, sortedBy, thinned, csv };
})();
