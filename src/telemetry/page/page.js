// Draws the JSON report. Text from the service only ever becomes a text node, and the page's
// content security policy makes the browser refuse anything else.
"use strict";

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const FIRST_ROWS = 25;
const MOST_ROWS = 1000;
const ROUNDS = 10;
const TONES = { up: "good", ailing: "warn", trial: "warn", ejected: "bad", unreachable: "bad", down: "bad" };

let rows = FIRST_ROWS;
let turn = 0;
let timer;
let answeredAt;

const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child !== null && child !== false));
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const span = (style, ...children) => html("span", { class: style }, ...children);

const count = (n) => n.toLocaleString("en", { maximumFractionDigits: n < 10 ? 1 : 0 });
const percent = (share) => (share > 0 && share < 0.001 ? "<0.1%" : `${count(share * 100)}%`);
const score = (value) => value.toFixed(2);
const shown = (value, format) => (value === null ? "–" : format(value));

function duration(seconds) {
  if (seconds < 0.001) return `${count(seconds * 1e6)} µs`;
  if (seconds < 1) return `${count(seconds * 1e3)} ms`;
  if (seconds < 120) return `${count(seconds)} s`;
  return seconds < 7200 ? `${count(seconds / 60)} min` : `${count(seconds / 3600)} h`;
}
const ago = (seconds) => `${seconds < 1 ? "<1 s" : duration(Math.floor(seconds))} ago`;

function clockTime(secondsAgo) {
  const date = new Date(Date.now() - secondsAgo * 1000);
  return secondsAgo < 86400 ? date.toLocaleTimeString("en-GB") : date.toLocaleString("en-GB");
}

// A narrow screen has no headings, so each figure carries its own.
const cell = (label, style, ...children) => html("td", { "data-label": label, class: style }, ...children);

// One scale for a column, so that hosts can be compared by eye.
function peak(hosts, key) {
  return hosts.reduce((most, host) => Math.max(most, ...host.history[key]), 0) || 1;
}

function trend(host, label, key, format, top, slots) {
  const values = host.history[key];
  const steps = values.map((value, index) => {
    if (value === null) return "";
    const at = `${slots - values.length + index},${(1 - value / top).toFixed(3)}`;
    return (values[index - 1] ?? null) === null ? `M${at}h0` : `L${at}`;
  });
  const chart = svg(
    "svg",
    { class: "chart", viewBox: `0 0 ${slots - 1} 1`, preserveAspectRatio: "none" },
    svg("title", {}, `0 to ${format(top)}`),
    svg("path", { d: steps.join("") }),
  );
  return cell(label, "", html("div", { class: "trend" }, shown(host[key], format), chart));
}

function strip(history, slots) {
  const states = history.state.map((state, index) => (history.is_ailing[index] ? "ailing" : state));
  const runs = [];
  states.forEach((state, index) => {
    if (state === states[index - 1]) runs.at(-1).width += 1;
    else runs.push({ class: TONES[state] ?? "", x: slots - states.length + index, width: 1, height: 1 });
  });
  const frame = { class: "strip", viewBox: `0 0 ${slots} 1`, preserveAspectRatio: "none" };
  return svg("svg", frame, runs.map((run) => svg("rect", run)));
}

function checks(health) {
  if (!health) return cell("Health checks", "checks", "–");
  const { passed } = health;
  const words = `${passed.filter(Boolean).length} of the last ${passed.length} rounds passed`;
  const mark = (isPass, index) =>
    svg("rect", { class: isPass ? "good" : "bad", x: ROUNDS - passed.length + index, width: 0.8, height: 1 });
  const frame = { class: "strip", viewBox: `0 0 ${ROUNDS} 1`, preserveAspectRatio: "none" };
  return cell("Health checks", "checks", duration(health.mean_time_seconds), svg("svg", frame, svg("title", {}, words), passed.map(mark)));
}

function causes({ state, reason, is_ailing: isAiling, traffic_note: note, health, last_error: error }) {
  const check = health?.last_error && !reason?.includes(health.last_error) && `health check: ${health.last_error}`;
  const age = error && error.age_seconds !== null ? ` ${ago(error.age_seconds)}` : "";
  const isReason = error && error.text === reason;
  const cause = (style, words) => (words ? html("div", { class: style }, words) : null);
  return html(
    "td",
    { class: "causes" },
    cause(state === "other role" ? "reason faint" : "reason", reason),
    cause("note faint", !isAiling && note),
    cause("check faint", check),
    cause("error faint", error && (isReason ? age && state !== "other role" && `last failed${age}` : `last error${age}: ${error.text}`)),
  );
}

function stateName({ state, role, is_ailing: isAiling }) {
  if (isAiling) return "ailing";
  return state === "other role" || (role === "second primary" && state === "unreachable") ? (role ?? state) : state;
}

function hostRow(host, tops, slots, isChecked) {
  const tone = host.state === "up" && host.reason ? "warn" : (TONES[host.state] ?? "");
  const name = stateName(host);
  const notes = [host.server_name, host.role !== name && host.role, host.priority > 0 && `priority ${host.priority}`, host.weight !== 1 && `weight ${host.weight}`];
  const since = host.state !== "spare" && span("faint since", `since ${clockTime(host.unchanged_seconds)}`);
  return html(
    "tr",
    { class: tone },
    html("td", { class: "host" }, span("address", host.address), html("div", { class: "faint" }, notes.filter(Boolean).join(", "))),
    html("td", { class: "state" }, span(`badge ${tone}`, name), since, strip(host.history, slots)),
    trend(host, "Share", "share", percent, tops.share, slots),
    trend(host, "Score", "score", score, 1, slots),
    trend(host, "Mean latency", "latency_seconds", duration, tops.latency, slots),
    cell("Failing", host.failure_share > 0 ? "alarm" : "", shown(host.failure_share, percent)),
    cell("In flight", "", count(host.in_flight)),
    cell("Idle / lent / dialling", "", `${host.idle} / ${host.lent} / ${host.dialling}`),
    isChecked && checks(host.health),
    causes(host),
  );
}

function verdict(service) {
  const { up, out, ailing, drained, other_role: otherRole, second_primaries: secondPrimaries } = service.counts;
  if (secondPrimaries > 0) return ["bad", `${count(secondPrimaries + 1)} primaries`];
  if (up === 0) return ["bad", out + drained + otherRole === 0 ? "no hosts" : "no host is up"];
  if (service.callers.sickness) return ["bad", `failing ${percent(service.callers.failure_share)} of callers`];
  if (out > 0) return ["bad", `${count(out)} of ${count(up + out)} hosts out`];
  if (ailing > 0) return ["warn", `${count(ailing)} of ${count(up)} hosts ailing`];
  if (service.discovery?.error) return ["warn", "discovery is failing"];
  const others = [drained > 0 && `${count(drained)} drained`, otherRole > 0 && `${count(otherRole)} in another role`].filter(Boolean);
  const hostsUp = up === 1 ? "1 host up" : `${others.length === 0 ? "all " : ""}${count(up)} hosts up`;
  return ["good", [hostsUp, ...others].join(", ")];
}

function summary(service) {
  const figure = (value, label, isAlarm) =>
    span("", html("b", { class: isAlarm ? "alarm" : "" }, value), " ", span("faint", label));
  const [tone, words] = verdict(service);
  const { discovery } = service;
  return html(
    "div",
    { class: "summary" },
    html("h2", {}, service.name),
    span(`badge ${tone}`, words),
    figure(shown(service.requests_per_second, count), "requests/s"),
    figure(shown(service.failure_share, percent), "failing", service.failure_share > 0),
    figure(count(service.waiters), "waiting", service.waiters > 0),
    figure(count(service.conns), "connections"),
    service.callers.sickness && span("alarm sickness", service.callers.sickness),
    discovery && span("faint", `hosts discovered ${discovery.age_seconds === null ? "never" : ago(discovery.age_seconds)}`),
    discovery?.error ? span("alarm", discovery.error) : null,
  );
}

function eventItem(event) {
  return html("li", {}, span("faint", clockTime(event.age_seconds)), span("address", event.address), span("", event.kind), span("faint", event.reason));
}

function moreRows(service) {
  const words = `Showing ${count(service.hosts.length)} of ${count(service.matches)} hosts, the sick ones first. `;
  const button = html("button", {}, "Show more");
  button.onclick = () => {
    rows = Math.min(rows * 4, MOST_ROWS);
    refresh();
  };
  return html("p", { class: "more faint" }, words, rows < MOST_ROWS && button);
}

function section(service, index, stepSeconds) {
  const { hosts, events } = service;
  // The charts widen to their full span as history builds up.
  const slots = Math.max(10, ...hosts.map((host) => host.history.state.length));
  const tops = { share: peak(hosts, "share"), latency: peak(hosts, "latency_seconds") };
  const last = `, last ${duration(slots * stepSeconds)}`;
  const titles = ["Host", "State", `Share${last}`, "Score", "Mean latency", "Failing", "In flight", "Idle / lent / dialling"];
  const isChecked = hosts.some((host) => host.health);
  const heading = (title, style = "") => html("th", { scope: "col", class: style }, title);
  const headings = [...titles.map((title) => heading(title)), isChecked && heading("Health checks", "checks")];
  return html(
    "section",
    { id: `service-${index}` },
    summary(service),
    hosts.length === 0
      ? html("p", { class: "more faint" }, "No host to show.")
      : html(
          "table",
          { class: isChecked ? "checked" : "" },
          html("thead", {}, html("tr", {}, headings)),
          html("tbody", {}, hosts.map((host) => hostRow(host, tops, slots, isChecked))),
        ),
    service.matches > hosts.length && moreRows(service),
    events.length > 0 && [html("h3", {}, "Recent events"), html("ol", {}, events.map(eventItem))],
  );
}

function draw({ services, step_seconds }) {
  const scrollers = () => [...document.querySelectorAll("ol")];
  const offsets = scrollers().map((node) => [node.scrollLeft, node.scrollTop]);
  const sections = services.map((service, index) => section(service, index, step_seconds));
  byId("services").replaceChildren(...(sections.length ? sections : ["No service is running."]));
  offsets.forEach((offset, index) => offset.some(Boolean) && scrollers()[index]?.scrollTo(...offset));

  const tones = services.map((service) => verdict(service)[0]);
  const link = (service, index) => html("a", { class: `badge ${tones[index]}`, href: `#service-${index}` }, service.name);
  byId("overview").replaceChildren(...services.map(link));
  const troubled = tones.filter((tone) => tone !== "good").length;
  document.title = troubled ? `(${troubled}) banditpool` : "banditpool";
}

function pulse(words, isStale) {
  document.body.classList.toggle("stale", isStale);
  byId("pulse").className = isStale ? "badge bad" : "faint";
  if (byId("pulse").textContent !== words) byId("pulse").textContent = words;
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++turn;
  const started = performance.now();
  const query = new URLSearchParams({ format: "json", limit: rows, find: byId("find").value.trim() });
  // Built from the origin, because fetch refuses a page address that holds a password.
  const url = `${location.origin}${location.pathname}?${query}`;
  const report = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) })
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);
  if (mine !== turn) return;
  // A large report is asked for less often, to spare the process that it comes from.
  timer = setTimeout(poll, Math.min(PATIENCE_MS, Math.max(POLL_MS, 10 * (performance.now() - started))));
  if (!report) return pulse(answeredAt ? `no answer since ${answeredAt}` : "no answer", true);
  answeredAt = new Date().toLocaleTimeString("en-GB");
  const selection = getSelection();
  if (!selection.isCollapsed && byId("services").contains(selection.anchorNode)) {
    return pulse("paused while text is selected", false);
  }
  draw(report);
  pulse("live", false);
}

function poll() {
  if (!document.hidden) refresh();
}

byId("find").addEventListener("input", refresh);
document.addEventListener("visibilitychange", poll);
refresh();
