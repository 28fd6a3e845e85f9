// Draws the chart. Names come from makefiles and workers, so they only ever go to fillText and textContent.
"use strict";
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const canvas = element("chart"), tip = element("tip"), find = element("find");
const pen = canvas.getContext("2d");
const LEFT = 190, AXIS = 22, GAP = 8, QUEUE_HEIGHT = 36;
// Browsers refuse a canvas of more than about 32,000 pixels a side.
const ROW = Math.max(2, Math.min(22, Math.floor(8000 / data.tracks.length)));

const critical = new Set(data.critical);
const onPath = data.critical.filter((job) => !data.jobs[job].parent);
const rows = [
  { place: "critical path", number: 1, waits: true, jobs: onPath.map((job) => [job, data.jobs[job].start]) },
  ...data.tracks,
];
let height = AXIS;
for (const row of rows) {
  row.top = height + (row.number === 1 ? GAP : 0);
  height = row.top + ROW;
}
const queueTop = height + GAP;
height = queueTop + QUEUE_HEIGHT;

let from = 0, to = data.length, drag = null;
const x = (time) => LEFT + ((time - from) / (to - from)) * (canvas.clientWidth - LEFT);
const timeAt = (left) => from + (Math.max(0, left - LEFT) / (canvas.clientWidth - LEFT)) * (to - from);
const duration = (time) => (time < 1 ? `${(time * 1e3).toFixed(1)} ms` : `${time.toFixed(2)} s`);

let colours;
function box(colour, left, right, top, tall) {
  const [start, end] = [Math.max(left, LEFT), Math.min(right, canvas.clientWidth)];
  if (end < start) return;
  pen.fillStyle = colours[colour];
  pen.fillRect(start, top, Math.max(end - start, 0.6), tall);
}

// A name that does not fit loses its directory, and then its end.
function label(colour, text, left, room, middle) {
  if (room < 28) return;
  const fits = (text) => pen.measureText(text).width <= room;
  const name = fits(text) ? text : text.slice(text.lastIndexOf("/") + 1);
  let kept = name.length;
  const shown = () => (kept < name.length ? `${name.slice(0, kept)}…` : name);
  while (kept > 1 && !fits(shown())) kept = Math.floor(kept * 0.9);
  pen.fillStyle = colours[colour];
  pen.fillText(shown(), left, middle);
}

function drawAxis() {
  const least = ((to - from) * 90) / (canvas.clientWidth - LEFT);
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * [1, 2, 5, 10].find((factor) => power * factor >= least);
  const digits = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  for (let tick = Math.ceil(from / step); tick * step <= to; tick++) {
    const left = x(tick * step), text = `${(tick * step).toFixed(digits)} s`;
    box("rule", left, left + 1, 4, height);
    if (left + 4 + pen.measureText(text).width < canvas.clientWidth) label("faint", text, left + 4, 80, AXIS / 2);
  }
}

function colourOf(index) {
  const job = data.jobs[index];
  if (job.status !== 0) return "failed";
  if (job.ran === "wasted") return "wasted";
  if (job.parent) return "parent";
  if (critical.has(index)) return "critical";
  return job.ran === "cache" ? "cache" : "run";
}

function drawRow(row) {
  const [top, tall, middle] = [row.top + 1, Math.max(1, ROW - 2), row.top + ROW / 2 + 1];
  if (row.number === 1) label("ink", row.place, 0, LEFT - 34, middle);
  if (!row.waits && ROW > 11) label("faint", String(row.number), LEFT - 28, 28, middle);
  let reached = 0;
  for (const [index, start] of row.jobs) {
    const job = data.jobs[index];
    pen.globalAlpha = job.name.includes(find.value) ? 1 : 0.15;
    if (row.waits) box("queue", x(Math.max(job.ready, reached)), x(start), top + tall / 4, tall / 2);
    reached = job.end;
    const runs = job.ran === "cache" ? start : Math.max(start, job.end - job.run);
    const right = x(job.end) - (x(job.end) - x(runs) > 3 ? 1 : 0);
    if (runs - start > 2e-6) box("transfer", x(start), x(runs), top, tall);
    box(colourOf(index), x(runs), job.ran === "cache" ? Math.max(right, x(runs) + 2) : right, top, tall);
    const left = Math.max(x(runs), LEFT) + 4;
    if (ROW > 13) label("label", job.name, left, Math.min(right, canvas.clientWidth) - left - 2, middle);
  }
  pen.globalAlpha = 1;
}

function drawQueue() {
  const most = data.queue.reduce((most, [, jobs]) => Math.max(most, jobs), 0);
  label("ink", `queued, at most ${most}`, 0, LEFT - 8, queueTop + QUEUE_HEIGHT / 2);
  pen.beginPath();
  pen.moveTo(LEFT, height);
  let level = height;
  for (const [time, jobs] of data.queue) {
    const left = Math.min(Math.max(x(time), LEFT), canvas.clientWidth);
    pen.lineTo(left, level);
    level = height - (jobs / Math.max(most, 1)) * QUEUE_HEIGHT;
    pen.lineTo(left, level);
  }
  pen.fillStyle = colours.queue;
  pen.fill();
}

function draw() {
  const style = getComputedStyle(document.documentElement), scale = Math.min(devicePixelRatio, 2);
  const names = "ink faint rule band label queue transfer run critical cache failed parent wasted".split(" ");
  colours = Object.fromEntries(names.map((name) => [name, style.getPropertyValue(`--${name}`)]));
  canvas.style.height = `${height}px`;
  [canvas.width, canvas.height] = [canvas.clientWidth * scale, height * scale];
  if (canvas.clientWidth <= LEFT) return;
  pen.scale(scale, scale);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  for (const row of rows) box("band", LEFT, Infinity, row.top, ROW);
  drawAxis();
  rows.forEach(drawRow);
  drawQueue();
  pen.globalAlpha = 0.2;
  if (drag) box("ink", Math.min(drag.from, drag.to), Math.max(drag.from, drag.to), 0, height);
}

function describe(job) {
  const transfer = Math.max(0, job.end - job.start - job.run);
  return [
    job.name,
    job.reason ? `${job.place}: ${job.reason}` : job.place,
    job.ran === "ahead" && "ran ahead, and was used",
    job.ran === "wasted" && "ran ahead, and was thrown away",
    `queued ${duration(job.start - job.ready)}, transfer ${duration(transfer)}, run ${duration(job.run)}`,
    job.attempts > 1 && `${job.attempts} attempts`,
    job.status !== 0 && `failed with status ${job.status}`,
  ].filter(Boolean).join("\n");
}

function point({ offsetX, offsetY, clientX, clientY }) {
  const row = rows.find((row) => offsetX >= LEFT && offsetY >= row.top && offsetY < row.top + ROW);
  const hit = row?.jobs.find(([job, start]) => offsetX >= x(start) - 1 && offsetX <= x(data.jobs[job].end) + 1);
  tip.hidden = !hit;
  if (!hit) return;
  tip.textContent = describe(data.jobs[hit[0]]);
  tip.style.left = "0";
  tip.style.left = `${Math.max(0, Math.min(clientX + 12, innerWidth - tip.offsetWidth - 24))}px`;
  tip.style.top = `${Math.min(clientY + 16, innerHeight - tip.offsetHeight - 8)}px`;
}

canvas.onpointerdown = (event) => {
  drag = { from: event.offsetX, to: event.offsetX };
  canvas.setPointerCapture(event.pointerId);
};
canvas.onpointermove = (event) => {
  if (!drag) return point(event);
  drag.to = Math.min(event.offsetX, canvas.clientWidth);
  draw();
};
canvas.onpointerup = () => {
  if (!drag) return;
  const [start, end] = [drag.from, drag.to].map(timeAt).sort((one, other) => one - other);
  if (Math.abs(drag.to - drag.from) > 4 && end - start > 1e-5) [from, to] = [start, end];
  drag = null;
  draw();
};
canvas.onpointerleave = () => (tip.hidden = true);
canvas.ondblclick = () => {
  [from, to] = [0, data.length];
  draw();
};
find.oninput = window.onresize = matchMedia("(prefers-color-scheme: dark)").onchange = draw;
draw();
