// Numbers in words, and elements from templates. Whatever comes from the cluster is set as text, never as markup.

export const byId = (id) => document.getElementById(id);
export const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);

export function fill(element, texts) {
  for (const [name, text] of Object.entries(texts)) {
    const place = element.querySelector(`[data-text="${name}"]`);
    if (place.textContent !== text) place.textContent = text;
  }
}

// Keeps a view for each named thing, so that focus and zoom survive an update.
export function keepUp(views, things, parent, make) {
  const names = new Set(things.map((thing) => thing.name));
  for (const [name, view] of views) {
    if (!names.has(name)) {
      view.remove();
      views.delete(name);
    }
  }
  for (const thing of things) {
    if (!views.has(thing.name)) parent.append(views.set(thing.name, make(thing)).get(thing.name).element);
    views.get(thing.name).update(thing);
  }
}

export const whole = (number) => Math.round(number).toLocaleString("en");
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
export const brief = (number) => number.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });

function inUnits(number, units) {
  const power = Math.min(Math.max(Math.floor(Math.log10(number || 1) / 3), 0), units.length - 1);
  return `${Number((number / 1000 ** power).toPrecision(3))} ${units[power]}`;
}

export const bytes = (number) => inUnits(number, ["B", "kB", "MB", "GB", "TB"]);
export const duration = (seconds) => inUnits(seconds * 1e6, ["µs", "ms", "s"]);

// To the second figure of the error.
export function withError(value, error) {
  if (!error) return value.toLocaleString("en", { maximumSignificantDigits: 7 });
  const digits = Math.max(1 - Math.floor(Math.log10(error)), 0);
  const form = (number) =>
    digits > 8 ? number.toPrecision(3) : number.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  return `${form(value)} ± ${form(error)}`;
}

// How fast a counter grows, over the last few seconds.
export class Rate {
  #history = [];

  of(clock, count) {
    this.#history = this.#history.filter(([then, before]) => clock - then < 5 && then <= clock && before <= count);
    this.#history.push([clock, count]);
    const [then, before] = this.#history[0];
    return clock > then ? (count - before) / (clock - then) : 0;
  }
}
