// The chosen cell's curve and numbers.

const Z_95 = 1.959964;
const CHART = { left: 54, right: 326, top: 10, bottom: 190 };

function showCell(cell, columns) {
  const at = (column) => columns[column][cell];
  byId("cell-name").textContent = `Cell ${cellId(cell)}`;
  byId("numbers").replaceChildren(...report.numbers.map((row) => numberRow(row, at)));
  byId("curve").replaceChildren(...(report.curve.points ? pointChart(at) : curveChart(at)));
}

function numberRow(row, at) {
  const ends = "low" in row ? [at(row.low), at(row.high)] : [];
  const text = (value) => formatValue(row, value, ends[1] - ends[0]);
  const interval = Number.isFinite(ends[0]) ? ends.map(text).join(" to ") : "";
  return html("tr", {}, html("th", {}, row.label), html("td", {}, text(at(row.value))), html("td", {}, interval));
}

// The function from responses to heights, and the axis that shows it.
function responseAxis(values, bottom) {
  const [least, most] = extent([0], values);
  const [low, high] = [least - 0.06 * (most - least), most + 0.06 * (most - least)];
  const toY = (value) => bottom - ((bottom - CHART.top) * (value - low)) / (high - low);
  const marks = roundTicks(low, high).flatMap((tick) => [
    svg("line", { class: "grid", x1: CHART.left, x2: CHART.right, y1: toY(tick), y2: toY(tick) }),
    svg("text", { x: CHART.left - 5, y: toY(tick) + 4, "text-anchor": "end" }, format(tick)),
  ]);
  const transform = `translate(10 ${(CHART.top + bottom) / 2}) rotate(-90)`;
  return [toY, [...marks, svg("text", { transform, "text-anchor": "middle" }, report.curve.response)]];
}

function curveChart(at) {
  const { stimuli, rows, factor, label } = report.curve;
  const along = (columns) => rows.map((row) => row.reduce((sum, weight, k) => sum + weight * at(columns[k]), 0));
  const [mean, own] = [along(report.curve.mean), along(report.curve.own)];
  // The sd of row·β is the length of Lᵀ·row, where L is the covariance's lower factor.
  const reach = rows.map((row) => Z_95 * Math.hypot(
    ...row.map((_, j) => row.reduce((sum, weight, i) => (i < j ? sum : sum + weight * at(factor[i][j])), 0))));
  const [low, high] = [-1, 1].map((sign) => mean.map((value, k) => value + sign * reach[k]));

  const means = report.curve.means
    .map(([stimulus, value, error]) => [stimulus, at(value), at(error) || 0])
    .filter(([, value]) => Number.isFinite(value));
  const ends = means.flatMap(([, value, error]) => [value - error, value + error]);
  const [toY, axis] = responseAxis([...low, ...high, ...own, ...ends], CHART.bottom);
  const [first, last] = [stimuli[0], stimuli.at(-1)];
  const { log } = report.curve;
  const shareOf = (x) => (log ? Math.log(x / first) / Math.log(last / first) : (x - first) / (last - first));
  const toX = (stimulus) => CHART.left + (CHART.right - CHART.left) * shareOf(stimulus);
  const points = (values) => values.map((value, k) => `${toX(stimuli[k])},${toY(value)}`);
  const ticks = [0, 0.25, 0.5, 0.75, 1].map((share) => (log ? first * (last / first) ** share : first + share * (last - first)));
  const below = (x, drop, text) => svg("text", { x, y: CHART.bottom + drop, "text-anchor": "middle" }, text);
  return [
    ...axis,
    ...ticks.map((tick) => below(toX(tick), 15, format(tick, (last - first) / 4))),
    below((CHART.left + CHART.right) / 2, 32, label),
    svg("polygon", { class: "band", points: [...points(low), ...points(high).reverse()].join(" ") }),
    ...(own.every(Number.isFinite) ? [svg("polyline", { class: "own", points: points(own).join(" ") })] : []),
    svg("polyline", { class: "mean", points: points(mean).join(" ") }),
    ...means.flatMap(([stimulus, value, error]) => [
      svg("line", { class: "means", x1: toX(stimulus), x2: toX(stimulus), y1: toY(value - error), y2: toY(value + error) }),
      svg("circle", { class: "means", cx: toX(stimulus), cy: toY(value), r: 2 }),
    ]),
  ];
}

function pointChart(at) {
  const { points } = report.curve;
  const bottom = CHART.bottom - 22;
  const ownEnds = (point) => [-1, 1].map((side) => at(point.own) + side * ("error" in point ? at(point.error) || 0 : 0));
  const [toY, axis] = responseAxis(points.flatMap((point) => [at(point.low), at(point.high), ...ownEnds(point)]), bottom);
  const step = (CHART.right - CHART.left) / points.length;
  const marks = points.flatMap((point, k) => {
    const x = CHART.left + step * (k + 0.4);
    const name = point.label.length > 13 ? `${point.label.slice(0, 12)}…` : point.label;
    const [own, beside, [y1, y2]] = [at(point.own), x + Math.min(step / 4, 10), ownEnds(point).map(toY)];
    const transform = `translate(${x + 4} ${bottom + 10}) rotate(-42)`;
    return [
      svg("line", { class: "mean", x1: x, x2: x, y1: toY(at(point.low)), y2: toY(at(point.high)) }),
      svg("circle", { class: "dot", cx: x, cy: toY(at(point.value)), r: 3.5 }),
      ...(Number.isFinite(own) ? [
        svg("line", { class: "means", x1: beside, x2: beside, y1, y2 }),
        svg("circle", { class: "own", cx: beside, cy: toY(own), r: 2.5 }),
      ] : []),
      ...(k % Math.ceil(14 / step) ? [] : [svg("text", { transform, "text-anchor": "end" }, name)]),
    ];
  });
  return [...axis, ...marks];
}
