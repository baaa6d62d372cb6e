"use strict";

// XSS: names come from files and from other hosts, so they are only ever inserted as text nodes.

const $ = (selector) => document.querySelector(selector);

// The daemon may be served under a path prefix. A relative URL would handle that, but fetch rejects it if the page's
// own URL contains a password.
const base = location.origin + location.pathname.replace(/\/+$/, "");

function element(tag, className = "", ...children) {
  const e = document.createElement(tag);
  e.className = className;
  e.append(...children);
  return e;
}

// write sets a node's text only if the text has changed, so that the user's selection survives a refresh.
function write(node, text) {
  if (node.textContent !== String(text)) node.textContent = text;
}

// list keeps one child of parent for each item, matched by key. Existing children are updated in place, so that they
// animate smoothly.
function list(parent, items, key, make, update) {
  const old = new Map([...parent.children].map((child) => [child.key, child]));
  const keys = new Set(items.map(key));
  for (const [k, child] of old) if (!keys.has(k)) child.remove();
  items.forEach((item, i) => {
    const child = old.get(key(item)) ?? Object.assign(make(item), { key: key(item) });
    update(child, item);
    if (parent.children[i] !== child) parent.insertBefore(child, parent.children[i] ?? null);
  });
}

function scaled(value, unit) {
  const power = Math.max(0, Math.min(5, Math.floor(Math.log10(Math.max(1, value)) / 3)));
  return `${Number((value / 1000 ** power).toPrecision(3))} ${["", "k", "M", "G", "T", "P"][power]}${unit}`;
}

function clock(seconds) {
  const s = Math.round(seconds), two = (n) => String(Math.floor(n)).padStart(2, "0");
  return s < 3600 ? `${Math.floor(s / 60)}:${two(s % 60)}` : `${Math.floor(s / 3600)}:${two((s / 60) % 60)}:${two(s % 60)}`;
}

const bytes = (n) => scaled(n, "B");
const count = (n, one, many = one + "s") => `${n} ${n === 1 ? one : many}`;
const total = (sent) => sent.multicast_bytes + sent.unicast_bytes;
// At first no traffic is saved: the caches are filling, and viewers have not yet reported what they received.
const saved = (sent, plain) => (plain > sent ? `${Math.round(100 * (1 - sent / plain))}%` : "none");
const loss = ({ receivers: r }) => `${((100 * r.repair_bytes) / Math.max(1, r.multicast_bytes + r.repair_bytes)).toFixed(1)}%`;
// A player that has all of its video holds no lease, and one of an older release says nothing of itself.
const viewersOf = (site) => Math.max(site.viewers, site.people?.watching ?? 0);
const stalling = (people) => (people?.watching ? `${Math.round((100 * people.stalling) / people.watching)}%` : "–");
const rate = (n) => scaled(n, "b/s");
const budget = (w) => (w.budget_bits_per_second ? `of ${rate(w.budget_bits_per_second)}${w.learned ? " (learned)" : ""}` : "with no limit found");

function showFigures(s) {
  const figures = [
    ["Viewers", viewersOf(s), s.proxies ? `at ${count(s.proxies.length, "site")}, on ${count(s.streams, "stream")} from here` : `on ${count(s.streams, "stream")}`],
    ["Stalling", stalling(s.people), `${s.people.stalling} of ${s.people.watching} who are watching now`],
    ...[["WAN", s.wan_bytes], ["LAN", s.lan_bytes]].map(([tier, sent]) => [
      `Saved on the ${tier}`, saved(sent, s.plain_unicast_bytes), `${bytes(sent)} sent, where plain unicast would send ${bytes(s.plain_unicast_bytes)}`,
    ]),
    [s.proxies ? "Loss on the WAN" : "Loss on the LAN", loss(s), `${bytes(s.receivers.repair_bytes)} repaired`],
  ];
  if (!s.proxies) {
    const away = s.wan.refused;
    figures.push(["Link to the origin", rate(s.wan.used_bits_per_second), `${budget(s.wan)}, ${(100 * s.wan.loss).toFixed(1)}% lost${away ? `, ${away} turned away` : ""}`]);
    figures.push(["Cache", bytes(s.cache_used_bytes), `of ${bytes(s.cache_size_bytes)} on disk, ${bytes(s.spool_used_bytes)} in the spool, and ${bytes(s.memory_used_bytes)} in memory`]);
  } else if (s.cost) {
    figures.push(["Cost, in streams", s.cost.measured.toFixed(1), `measured, against ${s.cost.predicted.toFixed(1)} predicted for what the proxies hold`]);
  } else {
    figures.push(["Cost, in streams", "–", "measured and predicted once there has been demand for a while"]);
  }
  list($("#figures"), figures, (f) => f[0], () => element("div", "figure", element("small"), element("b"), element("small")),
    (card, f) => f.forEach((text, i) => write(card.children[i], text)));
}

const samples = [];

// showTraffic averages rates over three seconds, because receivers report less often than the page polls.
function showTraffic(s) {
  if (samples.at(-1)?.uptime_seconds > s.uptime_seconds) samples.length = 0;
  samples.push(s);
  samples.splice(0, samples.length - 124);
  const rates = (value) => samples.slice(1).map((now, i) => {
    const then = samples[Math.max(0, i - 2)];
    return (8 * (value(now) - value(then))) / (now.uptime_seconds - then.uptime_seconds);
  });
  const lines = { plain: rates((x) => x.plain_unicast_bytes), patch: rates((x) => total(x.sent)), multicast: rates((x) => x.sent.multicast_bytes) };
  const top = 1.2 * Math.max(1e6, ...lines.plain, ...lines.patch), shown = Math.max(20, lines.plain.length - 1);
  for (const [name, values] of Object.entries(lines)) {
    const x = (i) => 120 - (120 * (values.length - 1 - i)) / shown;
    $(`path.${name}`).setAttribute("d", `M${x(0)},100 ${values.map((v, i) => `L${x(i)},${100 - (100 * v) / top}`).join(" ")} L120,100`);
  }
  write($("#scale"), scaled(top, "b/s"));
  write($("#span"), `${shown} s ago`);
}

function track(...kinds) {
  return element("div", "track", ...kinds.map((kind) => element("i", kind)));
}

function positionBar(bar, from, to) {
  const percent = (share) => 100 * Math.max(0, Math.min(1, share));
  Object.assign(bar.style, { left: `${percent(from)}%`, width: `${Math.max(0, percent(to) - percent(from))}%` });
}

// Each bar is one receiver's copy of the video. A latecomer's patch grows until it meets the stream.
function showViewing(bar, v) {
  const [patch, stream, head] = bar.children, [played, joined] = [v.from_seconds + v.age_seconds, v.joined_seconds].map((s) => s / v.seconds);
  positionBar(patch, v.from_seconds / v.seconds, Math.min(played, joined));
  positionBar(stream, joined, v.stream_seconds / v.seconds);
  positionBar(head, played, played);
  bar.title = `${v.who}, ${clock(v.age_seconds)} in`;
}

function showTimeline({ viewings, viewing_count: all }, isProxy) {
  const streamOf = (v) => `${v.stream} ${v.video}`, streams = [...Map.groupBy(viewings, streamOf).values()];
  write($("#patchkey"), isProxy ? "by unicast" : "from its cache, or by unicast");
  list($("#timeline"), streams, (s) => streamOf(s[0]), () => element("div", "stream", element("p", "", element("b"), " ", element("small")), element("div")), (box, s) => {
    const how = s[0].stream === 0 ? "with no stream" : s[0].on_demand ? "merged on demand" : "on one stream";
    write(box.querySelector("b"), s[0].video);
    write(box.querySelector("small"), `${count(s[0].sharing, isProxy ? "viewer" : "site")} ${how}: ${some([...new Set(s.map((v) => v.who))])}`);
    list(box.lastChild, s, (v) => v.number, () => track("patch", "multicast", "head"), showViewing);
  });
  write($("#unshown"), all === 0 ? "Nothing is being sent." : all > viewings.length ? `The newest ${viewings.length} of ${all} are drawn.` : "");
}

// some lists the first few names, of which there are all.
function some(names, all = names.length) {
  const shown = names.slice(0, 5);
  return shown.join(", ") + (all > shown.length ? ` and ${all - shown.length} more` : "");
}

// row returns an empty row for the table in a section. Each cell has its column's name, which a phone shows beside it.
function row(section) {
  const cells = [...$(`${section} thead tr`).cells].map((head, i) => {
    const cell = element("td", head.className);
    if (i > 0 && !head.className) cell.dataset.label = head.textContent;
    return cell;
  });
  return element("tr", "", ...cells);
}

// fill shows rows of texts in the table of a section, and hides the section if there are none.
function fill(section, rows) {
  $(section).hidden = rows.length === 0;
  list($(`${section} tbody`), [...rows.entries()], ([n]) => n, () => row(section), (tr, [, cells]) => {
    [...tr.cells].forEach((cell, i) => write(cell, cells[i] ?? ""));
  });
}

function reportLink(id) {
  return Object.assign(element("a", "", "Report"), { href: `${base}/report?id=${encodeURIComponent(id)}` });
}

function showAudience({ recent: { step_seconds: step, points }, watched = [] }) {
  $("#audience").hidden = points.length === 0;
  const seconds = (p) => (Date.parse(p.time) - Date.parse(points[0].time)) / 1000;
  const span = points.length > 0 ? seconds(points.at(-1)) + step : step, top = Math.max(1, ...points.map((p) => p.watching));
  for (const kind of ["watching", "stalling"]) {
    const bar = (p) => `M${(100 * seconds(p)) / span},100v${(-100 * p[kind]) / top}h${(100 * step) / span}V100z`;
    $(`path.${kind}`).setAttribute("d", points.map(bar).join(""));
  }
  write($("#peak"), count(top, "viewer"));
  write($("#since"), points.length > 0 ? new Date(points[0].time).toLocaleTimeString() : "");
  write($("#until"), points.length > 0 ? new Date(Date.parse(points[0].time) + 1000 * span).toLocaleTimeString() : "");
  $("#audience table").hidden = watched.length === 0;
  list($("#audience tbody"), watched, (v) => v.id, (v) => {
    const tr = row("#audience");
    tr.lastChild.append(reportLink(v.id));
    return tr;
  }, (tr, v) => [v.id, v.watching, stalling(v)].forEach((text, i) => write(tr.cells[i], text)));
}

function showSites({ proxies, away = [] }) {
  const linkOf = (wan) => `${rate(wan.used_bits_per_second)} ${wan.short_seconds ? `and short for ${clock(wan.short_seconds)}` : budget(wan)}`;
  fill("#sites", [
    ...away.map((s) => [s.name, `away for ${clock(s.silent_seconds)}`]),
    ...proxies.map((s) => [
      s.name, viewersOf(s), stalling(s.people), bytes(total(s.sent)), saved(total(s.sent), s.plain_unicast_bytes), loss(s),
      bytes(s.capacity_bytes), s.wan ? linkOf(s.wan) : "–", s.wan?.refused ?? "–",
    ]),
  ]);
}

function showOrders({ pins = [], withdrawn = [] }) {
  const stateOf = (site) => site.problem ?? (site.waits_for ? `waits for ${site.waits_for}` : "filling");
  fill("#orders", [
    ...pins.flatMap((pin) => [
      [pin.id, `${pin.done} of ${pin.sites}`, bytes(pin.size_bytes), "pinned, and done"],
      ...pin.unfinished.map((site) => [pin.id, site.site, bytes(site.held_bytes), stateOf(site)]),
    ]),
    ...withdrawn.map((id) => [id, "all", "", "withdrawn"]),
  ]);
}

function showTurnedAway(viewers) {
  fill("#away", viewers.map((v) => [v.who, v.video, v.stopped ? "stopped while playing" : "refused", clock(v.ago_seconds)]));
}

function showWaiting(sites) {
  const rows = sites.flatMap((site) => (site.wan?.waiting ?? []).map((w) => [site.name, w.who, w.video, clock(w.seconds)])).slice(0, 100);
  const all = sites.reduce((sum, site) => sum + (site.wan?.waiting_count ?? 0), 0);
  write($("#waiting h2"), `${count(all, "viewer waits", "viewers wait")} for a link${all > rows.length ? `, of whom ${rows.length} are listed` : ""}`);
  fill("#waiting", rows);
}

// sitesOf returns the sites that a status describes: an origin's proxies, or a proxy itself.
const sitesOf = (s) => s.proxies ?? [s];

function shortLinkText({ name, wan }) {
  return `The link of ${name} has been short for ${clock(wan.short_seconds)}: it carries ${rate(wan.used_bits_per_second)}, and its viewers need ${rate(wan.claimed_bits_per_second)}.`;
}

function showSkipped({ status: s, files, file_count: all }) {
  const search = $("#search").value.toLowerCase(), defective = s.defective.filter((f) => f.path.toLowerCase().includes(search));
  fill("#skipped", [...defective.map((f) => [f.path, "offered with a defect", f.reason]), ...files.map((f) => [f.path, "skipped", f.reason])]);
  write($("#skipped summary"), `Missing a video? ${all} skipped, ${defective.length} offered with a defect`);
  write($("#skipped .note"), all > files.length ? `These are the first ${files.length}. Search above for any other.` : "");
  if (search) $("#skipped details").open = true;
}

function showEvents(events) {
  fill("#events", events.map((e) => {
    const standbys = e.standbys ? `, with ${e.standbys.join(" and ")} standing by` : "";
    const state = e.problem ?? (e.publisher ? `${e.frozen ? "frozen" : "live"} from ${e.publisher}${standbys}` : "waits for its publisher");
    const format = [
      [e.video_codec, e.width && `${e.width}×${e.height}`].filter(Boolean).join(" "), e.audio_codec,
      e.bits_per_second && `${(e.bits_per_second / 1e6).toFixed(1)} Mb/s`,
      e.keyframe_interval_seconds && `keyframes ${e.keyframe_interval_seconds.toFixed(1)} s apart`,
    ];
    return [e.id, clock(e.seconds), bytes(e.bytes), format.filter(Boolean).join(", "), state];
  }));
}

function eventAlert(e) {
  if (e.problem) return `The event ${e.id}: ${e.problem}`;
  if (e.frozen) return `The encoder of ${e.id} is connected, but sends no frames.`;
  if (!e.publisher && e.seconds > 0) return `The encoder of ${e.id} has gone.`;
  return e.warnings && `The event ${e.id}: ${e.warnings.join("; ")}`;
}

function originAlert(s) {
  if (s.role !== "proxy") return "";
  if (!s.origin_reachable) return `The origin is away. Only what the cache holds can be played. ${s.origin_problem ?? ""}`.trim();
  const standby = s.origins?.slice(1).find((o) => o.in_use), broken = s.origins?.find((o) => o.problem);
  if (standby) return `The standby ${standby.url} has taken the origin's place.`;
  if (s.origin_problem) return `Take care: ${s.origin_problem}`;
  return broken && `The standby ${broken.url} has a problem: ${broken.problem}`;
}

// alerts returns a sentence for each thing that needs the operator, the gravest first.
function alerts(s) {
  const where = (has) => sitesOf(s).filter(has), names = (sites) => some(sites.map((site) => site.name));
  const short = where((site) => site.wan?.short_seconds), refusing = where((site) => site.wan?.refused_now), stalled = where((site) => site.people?.stalling);
  const misfits = (s.pins ?? []).filter((pin) => pin.unfinished.some((site) => site.problem)).map((pin) => pin.id);
  return [
    originAlert(s),
    s.away && `These sites have stopped reporting: ${names(s.away)}.`,
    ...(s.events ?? []).map((e) => (s.withdrawn?.includes(e.id) ? `The event ${e.id} is withdrawn, so nobody can watch it.` : eventAlert(e))),
    s.videos === 0 && s.role === "origin" && !s.withdrawn && (s.absent_videos ? `All ${count(s.absent_videos, "video has", "videos have")} gone from the library. Is it mounted?` : "The library is empty."),
    s.state_error && `The state folder cannot be written, so ${s.state_error}`,
    stalled.length > 0 && `${count(s.people.stalling, "viewer is", "viewers are")} stalling, at ${names(stalled)}.`,
    refusing.length > 0 && `Viewers are being refused at ${names(refusing)}, since their videos do not fit --wan-rate.`,
    short.length > 0 && shortLinkText(short[0]) + (short.length > 1 ? ` ${count(short.length - 1, "other link is", "other links are")} short too.` : ""),
    s.wan?.left_groups && short.length === 0 && "This site's link has no room for some of the origin's groups, so it fetches those videos by unicast for now.",
    s.proxies?.find((site) => site.plan_problem)?.plan_problem,
    misfits.length > 0 && `Some sites cannot get these pinned videos: ${some(misfits)}.`,
    s.unreached.count > 0 && `Little multicast reaches ${some(s.unreached.who, s.unreached.count)}. They play by unicast, which saves no traffic. To find out why, run there: patchcast doctor ${quoted(base)}`,
  ].filter(Boolean);
}

const quoted = (word) => (/^[\w./][\w.:/-]*$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

function command(id) {
  return id.startsWith("-") ? `client play --proxy ${quoted(base)} -- ${quoted(id)}` : `client play ${quoted(id)} --proxy ${quoted(base)}`;
}

// copy uses execCommand, because the Clipboard API requires HTTPS, which an intranet often lacks.
function copy(button, text) {
  const field = Object.assign(element("textarea"), { value: text });
  button.after(field);
  field.select();
  write(button, document.execCommand("copy") ? "Copied" : "Failed");
  field.remove();
  setTimeout(() => write(button, "Copy"), 1500);
}

function play(id) {
  write($("#playing"), id);
  $("#player").hidden = false;
  Object.assign($("video"), { src: `${base}/v1/videos/${encodeURIComponent(id)}/play`, autoplay: true });
  $("#player").scrollIntoView({ block: "nearest" });
}

function videoRow(v, isProxy) {
  const tr = row("#videos"), playButton = element("button", "play", "Play here"), copyButton = element("button", "", "Copy");
  playButton.onclick = () => play(v.id);
  copyButton.onclick = () => copy(copyButton, command(v.id));
  tr.cells[4].append(element("span"), track("plain", "multicast"));
  tr.cells[5].append(...(isProxy ? [playButton, copyButton, element("code", "", command(v.id))] : [reportLink(v.id)]));
  return tr;
}

function showVideos(videos, all, isProxy) {
  list($("#videos tbody"), videos, (v) => v.id, (v) => videoRow(v, isProxy), (tr, v) => {
    [v.id, clock(v.seconds), Number(v.requests_per_minute.toPrecision(2)), v.threshold_seconds ? clock(v.threshold_seconds) : "–"].forEach((text, i) => write(tr.cells[i], text));
    write(tr.querySelector("span"), `${clock(v.held * v.seconds)} / ${clock(v.planned * v.seconds)}`);
    positionBar(tr.querySelector(".plain"), 0, v.planned);
    positionBar(tr.querySelector(".multicast"), 0, v.held);
    if (isProxy) tr.querySelector(".play").disabled = !["video/mp4", "video/webm"].includes(v.media_type);
  });
  write($("#more"), all === 0 ? "The library is empty." : videos.length < all ? `${videos.length} of ${all}, the most wanted first.` : "");
}

// show draws the page, and returns its alerts.
function show(view) {
  const s = view.status, isProxy = s.role === "proxy";
  document.body.classList.toggle("isproxy", isProxy);
  write($("#who"), isProxy ? `proxy ${s.name}` : "origin");
  document.title = $("h1").textContent;
  write($("#about"), [s.scheme && `${s.scheme} scheme`, !isProxy && `plan ${s.plan}`, `up ${clock(s.uptime_seconds)}`].filter(Boolean).join(" · "));
  showFigures(s);
  showTraffic(s);
  showTimeline(view, isProxy);
  showWaiting(sitesOf(s));
  if (isProxy) {
    showTurnedAway(s.turned_away);
  } else {
    showAudience(s);
    showSites(s);
    showOrders(s);
    showSkipped(view);
    showEvents(s.events);
  }
  showVideos(view.videos, s.videos, isProxy);
  return alerts(s);
}

async function ask() {
  try {
    const answer = await fetch(`${base}/page.json?search=${encodeURIComponent($("#search").value)}`, { signal: AbortSignal.timeout(5000) });
    return await answer.json();
  } catch (error) {
    return { error: `The daemon does not answer, so these figures are old (${error.message}).` };
  }
}

async function refresh() {
  const view = await ask();
  setTimeout(refresh, 1000);
  const trouble = view.error ? [view.error] : show(view);
  list($("#alert"), [...trouble.entries()], ([n]) => n, () => element("p"), (p, [, text]) => write(p, text));
  $("#alert").hidden = trouble.length === 0;
  $("#well").hidden = trouble.length > 0;
}

$("#watch").href = `${base}/watch`;
$("#close").onclick = () => {
  $("video").removeAttribute("src");
  $("video").load();
  $("#player").hidden = true;
};
refresh();
