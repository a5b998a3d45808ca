// Follow the cluster, and say so when that fails.

import { looks } from "./server.js";
import { StreamView } from "./stream.js";
import { offerUpload } from "./upload.js";
import { Rate, brief, byId, bytes, counted, fill, fromTemplate, keepUp } from "./view.js";

const OPEN_AT_FIRST = 3;
const ISLANDS_DRAWN = 64;
const WORKERS_SHOWN = 200;

const streams = new Map();
const workers = new Map();
const counters = [...document.querySelectorAll("[data-counter]")].map((row) => ({ row, rate: new Rate() }));
const main = document.querySelector("main");

function say(text, bad = false) {
  Object.assign(byId("outcome"), { textContent: text, hidden: false, className: `notice ${bad ? "bad" : "good"}` });
}

function showConnection(trouble) {
  const state = trouble ? "disconnected" : "connected";
  if (byId("connection").textContent !== state) {
    Object.assign(byId("connection"), { textContent: state, className: trouble ? "pill bad" : "pill good" });
  }
  if (byId("trouble").textContent !== (trouble ?? "")) Object.assign(byId("trouble"), { textContent: trouble ?? "", hidden: !trouble });
  main.classList.toggle("stale", Boolean(trouble));
}

class WorkerView {
  element = fromTemplate("worker");
  #received = new Rate();

  update(worker) {
    const islands = worker.lost ? 0 : worker.islands;
    const speed = worker.rate && islands ? ` · ${brief(worker.rate)} particles/s` : "";
    const received = this.#received.of(worker.clock, worker.particles_received);
    const arrivals = `${brief(worker.particles_received)} particles in${received ? ` (${brief(received)}/s)` : ""}`;
    fill(this.element, {
      name: worker.name,
      state: worker.lost ? "lost" : islands ? "in use" : "idle",
      holds: worker.lost ? "The others take over its islands." : `${counted(islands, "island")} · ${counted(worker.threads, "thread")}${speed}`,
      moves: islands ? `${arrivals} · ${bytes(worker.bytes_sent)} out` : "",
    });
    this.element.classList.toggle("lost", Boolean(worker.lost));
    this.element.querySelector(".pill").className = `pill ${worker.lost ? "bad" : islands ? "good" : ""}`;
    const dots = Array.from({ length: Math.min(islands, ISLANDS_DRAWN) }, () => document.createElement("i"));
    this.element.querySelector(".islands").replaceChildren(...dots);
  }

  remove() {
    this.element.remove();
  }
}

function show({ coordinator, trouble, clock, status, lost }) {
  showConnection(trouble && `The coordinator does not answer, so what follows may be out of date: ${trouble}`);
  byId("coordinator").textContent = coordinator;
  if (!status) return;
  const first = main.hidden;
  if (!status.streams.length && (first || streams.size)) byId("new").open = true;
  main.hidden = false;
  keepUp(streams, status.streams, byId("streams"), ({ name }) => new StreamView(name, !first || streams.size < OPEN_AT_FIRST, say));

  const everyone = [...lost.map((worker) => ({ ...worker, lost: true })), ...status.workers.slice(0, WORKERS_SHOWN)];
  keepUp(workers, everyone.map((worker) => ({ ...worker, clock })), byId("workers"), () => new WorkerView());
  const census = counted(status.workers.length, "worker") + (lost.length ? `, ${lost.length} lost` : "");
  Object.assign(byId("census"), { textContent: census, className: lost.length || !status.workers.length ? "pill bad" : "pill" });
  byId("unstored").hidden = status.durable || !status.streams.length;
  byId("no-workers").hidden = status.workers.length > 0;
  byId("worker-command").textContent = `islandpf worker ${coordinator}`;

  for (const { row, rate } of counters) {
    const total = status.streams.reduce((sum, stream) => sum + stream.traffic[row.dataset.counter], 0);
    const form = row.dataset.counter.endsWith("bytes") ? bytes : brief;
    [row.cells[1].textContent, row.cells[2].textContent] = [form(rate.of(clock, total)), form(total)];
  }
}

function askForToken() {
  const form = Object.assign(byId("login"), { hidden: false });
  showConnection(sessionStorage.getItem("token") ? "That token is wrong." : null);
  Object.assign(byId("connection"), { textContent: "locked", className: "pill warn" });
  form.elements.token.focus();
  return new Promise((resolve) => {
    form.onsubmit = (event) => {
      event.preventDefault();
      sessionStorage.setItem("token", form.elements.token.value.replace(/[^!-~]/g, ""));
      form.hidden = true;
      resolve();
    };
  });
}

matchMedia("(prefers-color-scheme: dark)").onchange = () => streams.forEach((view) => view.redraw());

for (let offered = false; ; ) {
  while (document.hidden) await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
  try {
    if (!offered) await offerUpload((name) => streams.has(name), say);
    offered = true;
    for await (const look of looks()) show(look);
  } catch (error) {
    if (error.status === 401) {
      await askForToken();
      continue;
    }
  }
  if (document.hidden) continue;
  showConnection("The connection to the server is lost, so what follows may be out of date. Trying again…");
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
