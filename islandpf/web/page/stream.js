// One stream's card.

import { draw } from "./chart.js";
import { ask, streamPath } from "./server.js";
import { counted, duration, fill, fromTemplate, whole, withError } from "./view.js";

const TONES = { running: "good", live: "good", waiting: "warn", failed: "bad" };
const REDRAWN_AFTER = 900;
const LIVE_FOR = 5000;

export class StreamView {
  #stream;
  #chart = null;
  #version = "";
  #asked = -Infinity;
  #grew = -Infinity;
  #loading = false;
  #visible = false;

  constructor(name, open, say) {
    this.element = Object.assign(fromTemplate("stream"), { open });
    this.plot = this.element.querySelector(".chart");
    [this.choice, this.latest] = this.element.querySelectorAll("select");
    this.choice.onchange = () => this.redraw();
    this.latest.onchange = () => this.#refresh();
    this.element.ontoggle = () => this.#refresh();
    this.watcher = new IntersectionObserver((entries) => {
      this.#visible = entries.at(-1).isIntersecting;
      this.#refresh();
    });
    this.watcher.observe(this.element);
    const on = (action, handler) =>
      (this.element.querySelector(`[data-action="${action}"]`).onclick = () => handler().catch((error) => say(error.message, true)));
    on("download", async () => {
      const href = URL.createObjectURL(await (await ask(`${streamPath(name)}/rows?format=csv`)).blob());
      Object.assign(document.createElement("a"), { href, download: `${name}.csv` }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
    });
    on("remove", async () => confirm(`Remove ${name}, with all its rows?`) && ask(streamPath(name), { method: "DELETE" }));
  }

  update(stream) {
    if (stream.steps > this.#stream?.steps) this.#grew = performance.now();
    this.#stream = stream;
    const backlog = stream.accepted - stream.steps;
    const live = ["idle", "running"].includes(stream.state) && performance.now() - this.#grew < LIVE_FOR;
    const state = live ? "live" : stream.state;
    const size = stream.particles > 1 ? ` · ${counted(stream.particles, "particle")} on ${counted(stream.islands, "island")}` : "";
    fill(this.element, {
      name: stream.name,
      state,
      about: `${stream.model} · ${stream.method}${size}`,
      rows: whole(stream.steps) + (backlog > 1 ? ` + ${whole(backlog)} waiting` : ""),
      loglik: stream.steps ? withError(stream.loglik, stream.loglik_se) : "–",
      pace: stream.rate ? duration(1 / stream.rate) : "–",
      notice: stream.notice,
      warnings: stream.warnings.join("\n"),
    });
    this.element.querySelector(".pill").className = `pill ${TONES[state] ?? ""}`;
    this.plot.hidden = !stream.steps;
    this.#refresh();
  }

  async #refresh() {
    const { name, seed, steps, loglik } = this.#stream;
    const version = [seed, steps, loglik, this.latest.value].join();
    const wanted = steps && this.element.open && this.#visible && !document.hidden && version !== this.#version;
    if (!wanted || this.#loading || performance.now() - this.#asked < REDRAWN_AFTER) return;
    [this.#loading, this.#asked] = [true, performance.now()];
    try {
      this.#chart = await (await ask(`${streamPath(name)}/chart${this.latest.value}`)).json();
    } catch {
      return; // The next look tries again, or finds the stream or the server gone.
    } finally {
      this.#loading = false;
    }
    this.#version = version;
    const names = this.#chart.states.map((state) => state.name);
    if (names.join() !== [...this.choice.options].map((option) => option.value).join()) {
      this.choice.replaceChildren(...names.map((state) => new Option(state, state)));
      this.choice.hidden = names.length < 2;
    }
    this.latest.hidden = this.#chart.stride === 1 && !this.latest.value;
    this.redraw();
  }

  redraw() {
    if (!this.#chart?.time.length || !this.element.isConnected) return;
    const { states, stride } = this.#chart;
    const state = states[this.choice.selectedIndex];
    fill(this.element, {
      stateName: `Latest ${state.name}`,
      estimate: withError(state.mean.at(-1), state.sd.at(-1)),
      thinning: stride > 1 ? `One row in ${whole(stride)} is drawn.` : "",
    });
    draw(this.plot, this.#chart, state, this.#stream.loglik_se);
  }

  remove() {
    this.watcher.disconnect();
    Plotly.purge(this.plot);
    this.element.remove();
  }
}
