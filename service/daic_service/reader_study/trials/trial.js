// A reader's answers, and saving them. The server decides what is shown.
import { Viewer } from "./viewer.js";

const MARK_PIXELS = 22;
const FLICKER_MILLISECONDS = 500;
const state = JSON.parse(document.body.dataset.state);
const detects = document.body.classList.contains("detect");
const canvases = [...document.querySelectorAll("canvas")];
const [next, status] = ["next", "status"].map((id) => document.getElementById(id));
const [center, width] = ["center", "width"].map((id) => document.getElementById(id));

const answer = detects ? { marks: state.answer.marks ?? [] } : state.answer;
let current = answer.marks?.at(-1);
let requests = Promise.resolve(); // One at a time, so that the last answer given is the one kept.
let [loaded, leaving, flicker] = [!canvases.length, false, null];

const isComplete = () =>
  !canvases.length || (detects ? answer.marks.every((mark) => mark[2]) : "chosen" in answer && "grade" in answer);

function say(text, isError = false) {
  status.textContent = text;
  status.classList.toggle("error", isError);
}

async function post(action, values) {
  const response = await fetch(`${location.pathname}/${action}`, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ position: state.position, ...values }),
  });
  if (response.status === 409) location.reload(); // Another tab has moved on.
  else if (!response.ok) throw new Error(response.statusText);
}

function inTurn(request) {
  requests = requests.then(request).catch(() => {
    leaving = false;
    say("That was not saved. Check the connection, then try again.", true);
  });
}

const save = () => post("answer", detects ? { marks: answer.marks.filter((mark) => mark[2]) } : answer);

function show() {
  for (const button of document.querySelectorAll("[data-key]")) {
    const { key, value } = button.dataset;
    button.setAttribute("aria-pressed", (key === "confidence" ? current?.[2] : answer[key]) === Number(value));
    button.disabled = !loaded || (key === "confidence" && !current);
  }
  next.disabled = !loaded || !isComplete();
  if (detects && canvases.length) next.textContent = answer.marks.length ? "Next image" : "No lesion: next image";
  viewer?.draw();
}

function changed() {
  show();
  say("");
  inTurn(() => save().then(() => say(detects && !isComplete() ? "How sure are you? Press 1 to 5." : "Saved")));
}

function give(key, value) {
  if (!loaded) return;
  if (key !== "confidence") answer[key] = value;
  else if (current) current[2] = value;
  changed();
}

function mark(x, y, perPixel) {
  if (!detects || !loaded) return;
  const near = answer.marks.find((each) => Math.hypot(each[0] - x, each[1] - y) < MARK_PIXELS * perPixel);
  answer.marks = answer.marks.filter((each) => each[2] || each === near);
  if (!near) answer.marks.push([x, y, 0]);
  current = near ?? answer.marks.at(-1);
  changed();
}

function unmark() {
  answer.marks = answer.marks.filter((each) => each !== current);
  current = answer.marks.at(-1);
  changed();
}

function overlay(pen, perPixel) {
  function ring(x, y, radius, colour) {
    Object.assign(pen, { strokeStyle: colour, fillStyle: colour, lineWidth: 1.5 * perPixel });
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.stroke();
  }
  for (const [x, y, radius] of state.lesions) ring(x, y, 3 * radius, "#2fbf8f");
  for (const each of answer.marks ?? []) {
    ring(each[0], each[1], MARK_PIXELS * perPixel, each === current ? "#e69f00" : "#56b4e9");
    pen.font = `${16 * perPixel}px system-ui`;
    pen.fillText(each[2] || "?", each[0] + (MARK_PIXELS + 3) * perPixel, each[1]);
  }
}

function toggleFlicker() {
  function turn(side) {
    viewer.shown[0] = side;
    document.querySelector("figcaption").textContent = "AB"[side];
    viewer.draw();
  }
  clearInterval(flicker);
  flicker = flicker ? null : setInterval(() => turn(1 - viewer.shown[0]), FLICKER_MILLISECONDS);
  document.body.classList.toggle("flickering", Boolean(flicker));
  sessionStorage.flicker = flicker ? "on" : "";
  turn(0);
}

function advance() {
  if (next.disabled || leaving) return;
  leaving = true;
  inTurn(async () => {
    if (canvases.length) await save();
    await post("next", {});
    location.reload();
  });
}

async function load(side) {
  const response = await fetch(`${location.pathname}/values/${state.position}/${side}`);
  if (!response.ok) throw new Error(response.statusText);
  return new Float32Array(await response.arrayBuffer());
}

function showWindow(...values) {
  [center.value, width.value] = values.map((each) => Number(each.toPrecision(4)));
}

const viewer = canvases.length ? new Viewer(canvases, state, { onClick: mark, overlay, onWindow: showWindow }) : null;
const keys = { Enter: advance };
if (viewer) {
  Object.assign(keys, { r: () => viewer.reset(), "+": () => viewer.zoomBy(1.2), "-": () => viewer.zoomBy(1 / 1.2) });
  Object.assign(keys, detects ? { Delete: unmark, Backspace: unmark } : { f: toggleFlicker });
  for (const button of document.querySelectorAll("[data-key]")) {
    const press = () => give(button.dataset.key, Number(button.dataset.value));
    button.addEventListener("click", press);
    keys[button.querySelector("kbd").textContent.toLowerCase()] = press;
  }
  for (const button of document.querySelectorAll("[data-does]"))
    button.addEventListener("click", keys[button.dataset.does]);
  for (const input of [center, width])
    input.addEventListener("change", () => viewer.setWindow(center.valueAsNumber, width.valueAsNumber));
  try {
    viewer.setImages(await Promise.all(canvases.map((_, side) => load(side))));
    loaded = true;
    if (!detects && sessionStorage.flicker) toggleFlicker();
  } catch {
    say("The image did not load. Reload the page.", true);
  }
}
next.addEventListener("click", advance);
document.addEventListener("keydown", (event) => {
  const action = keys[event.key] ?? keys[event.key.toLowerCase()];
  const typing = event.target instanceof HTMLInputElement;
  if (typing && event.key === "Enter") event.target.blur();
  if (!action || typing || event.ctrlKey || event.metaKey || event.altKey || event.repeat || leaving) return;
  event.preventDefault();
  action();
});
show();
document.body.classList.add("ready");
