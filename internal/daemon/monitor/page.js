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
const rate = (n) => scaled(n, "b/s");
const budget = (w) => (w.budget_bits_per_second ? `of ${rate(w.budget_bits_per_second)}${w.learned ? " (learned)" : ""}` : "with no limit found");

function showFigures(s) {
  const figures = [
    ...[["WAN", s.wan_bytes], ["LAN", s.lan_bytes]].map(([tier, sent]) => [
      `Saved on the ${tier}`, saved(sent, s.plain_unicast_bytes), `${bytes(sent)} sent, where plain unicast would send ${bytes(s.plain_unicast_bytes)}`,
    ]),
    ["Viewers", s.viewers, s.proxies ? `at ${count(s.proxies.length, "site")}, on ${count(s.streams, "stream")} from here` : `on ${count(s.streams, "stream")}`],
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

function showTimeline(viewings, isProxy) {
  const streams = [...Map.groupBy(viewings, (v) => v.stream).values()];
  write($("#patchkey"), isProxy ? "patched by unicast" : "from its cache, or by unicast");
  list($("#timeline"), streams, (s) => s[0].stream, () => element("div", "stream", element("p", "", element("b"), " ", element("small")), element("div")), (box, s) => {
    write(box.querySelector("b"), s[0].video);
    write(box.querySelector("small"), (isProxy ? count(s.length, "viewer") : s.map((v) => v.who).join(", ")) + (s[0].on_demand ? ", merged on demand" : " on one stream"));
    list(box.lastChild, s, (v) => v.number, () => track("patch", "multicast", "head"), showViewing);
  });
  if (streams.length === 0) $("#timeline").append(element("p", "note", "Nothing is being multicast."));
}

const row = (cells) => element("tr", "", ...Array.from({ length: cells }, () => element("td")));

function showSites(sites) {
  $("#sites").hidden = false;
  list($("#sites tbody"), sites, (s) => s.name, () => row(9), (tr, s) => {
    const link = s.wan ? [`${rate(s.wan.used_bits_per_second)} ${s.wan.short_seconds ? `and short for ${clock(s.wan.short_seconds)}` : budget(s.wan)}`, s.wan.refused] : ["–", "–"];
    [s.name, s.viewers, bytes(total(s.sent)), saved(total(s.sent), s.plain_unicast_bytes), loss(s), bytes(s.receivers.repair_bytes), bytes(s.capacity_bytes), ...link].forEach((text, i) => write(tr.cells[i], text));
  });
}

function showTurnedAway(viewers) {
  $("#away").hidden = viewers.length === 0;
  list($("#away tbody"), [...viewers.entries()], ([n]) => n, () => row(4), (tr, [, v]) => {
    [v.who, v.video, v.stopped ? "stopped while playing" : "refused", clock(v.ago_seconds)].forEach((text, i) => write(tr.cells[i], text));
  });
}

function showWaiting(sites) {
  const rows = sites.flatMap((site) => (site.wan?.waiting ?? []).map((w) => [site.name, w.who, w.video, clock(w.seconds)]));
  const all = sites.reduce((sum, site) => sum + (site.wan?.waiting_count ?? 0), 0);
  $("#waiting").hidden = all === 0;
  write($("#waiting h2"), `${count(all, "viewer waits", "viewers wait")} for a link${all > rows.length ? `, of whom ${rows.length} are listed` : ""}`);
  list($("#waiting tbody"), [...rows.entries()], ([n]) => n, () => row(4), (tr, [, cells]) => cells.forEach((text, i) => write(tr.cells[i], text)));
}

// sitesOf returns the sites that a status describes: an origin's proxies, or a proxy itself.
const sitesOf = (s) => s.proxies ?? [s];

function shortLinkText({ name, wan }) {
  return `The link of ${name} has been short for ${clock(wan.short_seconds)}: it carries ${rate(wan.used_bits_per_second)}, and its viewers need ${rate(wan.claimed_bits_per_second)}.`;
}

function showSkipped(s) {
  const files = [...s.defective.map((f) => [f.path, "offered with a defect", f.reason]), ...s.skipped.map((f) => [f.path, "skipped", f.reason])];
  $("#skipped").hidden = files.length === 0;
  write($("#skipped summary"), `Missing a video? ${s.skipped_count} skipped, ${s.defective.length} offered with a defect`);
  list($("#skipped tbody"), files, (f) => f[0], () => row(3), (tr, f) => f.forEach((text, i) => write(tr.cells[i], text)));
}

function showEvents(events) {
  $("#events").hidden = events.length === 0;
  list($("#events tbody"), events, (e) => e.id, () => row(5), (tr, e) => {
    const standbys = e.standbys ? `, with ${e.standbys.join(" and ")} standing by` : "";
    const state = e.problem ?? (e.publisher ? `live from ${e.publisher}${standbys}` : "waits for its publisher");
    const format = [
      [e.video_codec, e.width && `${e.width}×${e.height}`].filter(Boolean).join(" "), e.audio_codec,
      e.bits_per_second && `${(e.bits_per_second / 1e6).toFixed(1)} Mb/s`,
      e.keyframe_interval_seconds && `keyframes ${e.keyframe_interval_seconds.toFixed(1)} s apart`,
    ];
    [e.id, clock(e.seconds), bytes(e.bytes), format.filter(Boolean).join(", "), state].forEach((text, i) => write(tr.cells[i], text));
  });
}

function alertText(s) {
  const failing = s.events?.find((e) => e.problem);
  if (failing) return `The event ${failing.id}: ${failing.problem}`;
  const troubled = s.events?.find((e) => e.warnings);
  if (troubled) return `The event ${troubled.id}: ${troubled.warnings.join("; ")}`;
  if (s.state_error) return `The state folder cannot be written, so ${s.state_error}`;
  const misfit = s.proxies?.find((site) => site.plan_problem);
  if (misfit) return misfit.plan_problem;
  if (s.role === "proxy" && !s.origin_reachable) return `The origin is away. Only what the cache holds can be played. ${s.origin_problem ?? ""}`.trim();
  const standby = s.origins?.slice(1).find((o) => o.in_use);
  if (standby) return `The standby ${standby.url} has taken the origin's place.`;
  if (s.origin_problem) return `Take care: ${s.origin_problem}`;
  const broken = s.origins?.find((o) => o.problem);
  if (broken) return `The standby ${broken.url} has a problem: ${broken.problem}`;
  const short = sitesOf(s).filter((site) => site.wan?.short_seconds);
  if (short.length > 0) return shortLinkText(short[0]) + (short.length > 1 ? ` ${count(short.length - 1, "other link is", "other links are")} short too.` : "");
  if (s.wan?.left_groups) return "This site's link has no room for some of the origin's groups, so it fetches those videos by unicast for now.";
  if (s.unreached.count === 0) return "";
  const who = s.unreached.who.join(", ") + (s.unreached.count > s.unreached.who.length ? ` and ${s.unreached.count - s.unreached.who.length} more` : "");
  return `Little multicast reaches ${who}. They play by unicast, which saves no traffic. To find out why, run there: patchcast doctor ${quoted(base)}`;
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

function videoRow(v) {
  const tr = row(6), playButton = element("button", "play", "Play here"), copyButton = element("button", "", "Copy");
  playButton.onclick = () => play(v.id);
  copyButton.onclick = () => copy(copyButton, command(v.id));
  tr.cells[4].append(element("span"), track("plain", "multicast"));
  tr.cells[5].className = "proxy";
  for (const i of [1, 2, 3, 4]) tr.cells[i].dataset.label = $("#videos thead tr").cells[i].textContent;
  tr.cells[5].append(playButton, copyButton, element("code", "", command(v.id)));
  return tr;
}

function showVideos(videos, all) {
  list($("#videos tbody"), videos, (v) => v.id, videoRow, (tr, v) => {
    [v.id, clock(v.seconds), Number(v.requests_per_minute.toPrecision(2)), v.threshold_seconds ? clock(v.threshold_seconds) : "–"].forEach((text, i) => write(tr.cells[i], text));
    write(tr.querySelector("span"), `${clock(v.held * v.seconds)} / ${clock(v.planned * v.seconds)}`);
    positionBar(tr.querySelector(".plain"), 0, v.planned);
    positionBar(tr.querySelector(".multicast"), 0, v.held);
    tr.querySelector(".play").disabled = !["video/mp4", "video/webm"].includes(v.media_type);
  });
  write($("#more"), all === 0 ? "The library is empty." : videos.length < all ? `${videos.length} of ${all}, the most wanted first.` : "");
}

function show({ status: s, videos, viewings }) {
  const isProxy = s.role === "proxy";
  document.body.classList.toggle("isproxy", isProxy);
  write($("#who"), isProxy ? `proxy ${s.name}` : "origin");
  document.title = $("h1").textContent;
  write($("#about"), [s.scheme && `${s.scheme} scheme`, !isProxy && `plan ${s.plan}`, `up ${clock(s.uptime_seconds)}`].filter(Boolean).join(" · "));
  showFigures(s);
  showTraffic(s);
  showTimeline(viewings, isProxy);
  showWaiting(sitesOf(s));
  if (isProxy) showTurnedAway(s.turned_away);
  else showSites(s.proxies);
  if (!isProxy) showSkipped(s);
  if (!isProxy) showEvents(s.events);
  showVideos(videos, s.videos);
  return alertText(s);
}

async function refresh() {
  let trouble;
  try {
    const answer = await fetch(`${base}/page.json?search=${encodeURIComponent($("#search").value)}`, { signal: AbortSignal.timeout(5000) });
    const body = await answer.json();
    trouble = answer.ok ? show(body) : body.error;
  } catch (error) {
    trouble = `The daemon does not answer, so these figures are old (${error.message}).`;
  }
  write($("#alert"), trouble);
  $("#alert").hidden = !trouble;
  setTimeout(refresh, 1000);
}

$("#watch").href = `${base}/watch`;
$("#close").onclick = () => {
  $("video").removeAttribute("src");
  $("video").load();
  $("#player").hidden = true;
};
refresh();
