// The keyboard, and saving. The server decides what is shown.
"use strict";

const position = Number(document.body.dataset.position);
const rows = [...document.querySelectorAll("[role=radiogroup]")];
const next = document.getElementById("next");
const status = document.getElementById("status");
const image = document.querySelector("img");

const isOpen = (row) => !row.querySelector(":checked");
let current = Math.max(rows.findIndex(isOpen), 0);
let requests = Promise.resolve(); // One at a time, so that the last answer given is the one kept.
let leaving = false;

function show() {
  rows.forEach((row, index) => row.classList.toggle("current", index === current));
  next.disabled = rows.some(isOpen);
}

function say(text, isError = false) {
  status.textContent = text;
  status.classList.toggle("error", isError);
}

function inTurn(request, onFailure) {
  requests = requests.then(request).catch(() => {
    onFailure();
    say("That was not saved. Check the connection, then try again.", true);
    show();
  });
}

async function post(action, values) {
  const response = await fetch(`${location.pathname}/${action}`, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ position, ...values }),
  });
  if (response.status === 409) location.reload(); // Another tab has moved on.
  else if (!response.ok) throw new Error(response.statusText);
}

function answer(input) {
  if (image.complete && !image.naturalWidth) {
    input.checked = false;
    return say("The image did not load. Reload the page.", true);
  }
  const criterion = rows.indexOf(input.closest("[role=radiogroup]"));
  input.checked = true;
  current = Math.min(criterion + 1, rows.length - 1);
  show();
  inTurn(
    async () => {
      await post("answer", { criterion, score: Number(input.value) || null });
      if (!rows.some(isOpen) || !status.classList.contains("error")) say(status.dataset.saved);
    },
    () => (input.checked = false),
  );
}

function advance() {
  if (next.disabled || leaving) return;
  leaving = true;
  inTurn(
    async () => {
      if (rows.some(isOpen)) throw new Error("an answer before this was not saved");
      await post("next", {});
      location.reload();
    },
    () => (leaving = false),
  );
}

document.addEventListener("change", (event) => answer(event.target));
next.addEventListener("click", advance);
document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.repeat || leaving) return;
  const move = { ArrowUp: -1, ArrowDown: 1 }[event.key];
  if (event.key === "Enter") advance();
  else if (rows.length && move) current = (current + move + rows.length) % rows.length;
  else if (rows.length && /^[0-5]$/.test(event.key))
    answer(rows[current].querySelector(`[value="${event.key}"]`));
  else return;
  event.preventDefault();
  show();
});
show();
document.body.classList.add("ready");
