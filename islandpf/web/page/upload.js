// The form that makes a stream of a file.

import { ask, streamPath } from "./server.js";
import { byId, counted } from "./view.js";

const TIME = /^(t|time|timestamp|date|datetime|year)$/i;

// A number or a list if it reads as one, and otherwise text.
function valueOf(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

function parameterField(name, value) {
  const label = document.createElement("label");
  const input = Object.assign(document.createElement("input"), { placeholder: value === null ? "" : JSON.stringify(value) });
  input.dataset.param = name;
  label.append(name, input);
  return label;
}

export async function offerUpload(isTaken, say) {
  const form = byId("upload");
  const fields = form.elements;
  const models = await (await ask("models")).json();
  fields.model.replaceChildren(...models.map((model) => new Option(model.name, model.name)));
  fields.model.onchange = () => {
    const { summary, params } = models[fields.model.selectedIndex];
    byId("model-summary").textContent = summary;
    byId("params").replaceChildren(...Object.entries(params).map((pair) => parameterField(...pair)));
  };
  fields.model.onchange();

  fields.file.onchange = async () => {
    const [file] = fields.file.files;
    if (!file) return;
    const stem = file.name.replace(/\.\w+$/, "").slice(0, 190) || "data";
    fields.stream.value = stem;
    for (let number = 2; isTaken(fields.stream.value); number++) fields.stream.value = `${stem} ${number}`;
    const head = (await file.slice(0, 4096).text()).split(/[\r\n]+/, 20).filter((line) => !/^\s*(#|%|\/\/)/.test(line));
    fields.time.value = head.join().split(/[,;\t|"]/).map((name) => name.trim()).find((name) => TIME.test(name)) ?? "";
    byId("file-name").textContent = file.name;
  };

  // A file may be dropped anywhere, or the browser would leave the page to show it.
  document.ondragover = (event) => {
    event.preventDefault();
    byId("new").open = true;
    byId("drop").classList.add("over");
  };
  document.ondragleave = () => byId("drop").classList.remove("over");
  document.ondrop = (event) => {
    event.preventDefault();
    document.ondragleave();
    fields.file.files = event.dataTransfer.files;
    fields.file.onchange();
  };

  form.onsubmit = async (event) => {
    event.preventDefault();
    const [name, button] = [fields.stream.value, form.querySelector("button")];
    if (isTaken(name)) return say(`There is a stream ${name} already; choose another name.`, true);
    const given = (inputs) => inputs.filter((input) => input.value.trim());
    const values = (inputs) => Object.fromEntries(given(inputs).map((input) => [input.dataset.param ?? input.name, valueOf(input.value)]));
    const params = values([...byId("params").querySelectorAll("input")]);
    const settings = { model: fields.model.value, params, mc_error: true, ...values([fields.particles, fields.start_time]) };
    const query = new URLSearchParams([["first", 0], ...given([fields.time, fields.columns]).map((input) => [input.name, input.value])]);
    for (const flag of fields.flags.value.split(/(?:^|\s)--/).filter((text) => text.trim())) {
      const [, option, value] = flag.match(/^\s*([^\s=]*)[\s=]*(.*?)\s*$/);
      query.set(option, value);
    }
    if (query.has("time-unit")) settings.time_unit = query.get("time-unit");
    let made = false;
    button.disabled = true;
    say("Filtering…");
    try {
      made = (await ask(streamPath(name), { method: "PUT", body: JSON.stringify(settings) })).status === 201;
      const response = await ask(`${streamPath(name)}/rows?${query}`, { method: "POST", body: fields.file.files[0] });
      const notice = response.headers.get("Islandpf-Notice");
      say(`${name}: ${counted((await response.json()).length, "row")} filtered${notice ? `; ${notice}` : ""}.`);
      byId("new").open = false;
    } catch (error) {
      if (made && error.steps === 0 && error.status < 500) await ask(streamPath(name), { method: "DELETE" }).catch(() => {});
      say(error.message, true);
    } finally {
      button.disabled = false;
    }
  };
}
