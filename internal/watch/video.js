
const about = JSON.parse($("#player").textContent);
const video = $("video");
video.muted = new URLSearchParams(location.search).has("mute");
// viewer is a random name by which the server groups this page's requests.
const viewer = crypto.getRandomValues(new Uint32Array(3)).join("-");
let feed;

document.body.classList.toggle("framed", window !== top);

function route(name, parameters = {}) {
  return `${root}v1/videos/${about.path}/${name}?${new URLSearchParams([...new URLSearchParams(about.query), ...Object.entries({ viewer, ...parameters })])}`;
}

function notice(text, offerClient = false) {
  const quoted = (word) => (/^[\w.\/][\w.:\/-]*$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);
  $("#notice p").textContent = text;
  $("#notice").hidden = !text;
  $("#instead").hidden = !offerClient;
  $("#instead code").textContent = about.id.startsWith("-")
    ? `client play --proxy ${quoted(proxy)} -- ${quoted(about.id)}`
    : `client play ${quoted(about.id)} --proxy ${quoted(proxy)}`;
}

// parseTime converts a time such as 90, 1m30s or 1:30 to seconds. It returns null if text is not a time.
function parseTime(text) {
  const units = /^(?:(\d+)h)?(?:(\d+)m)?(?:([\d.]+)s?)?$/.exec(text ?? "");
  const parts = text && units ? units.slice(1) : /^[\d:.]+$/.test(text) ? text.split(":") : [NaN];
  const seconds = parts.reduce((sum, part) => 60 * sum + Number(part ?? 0), 0);
  return Number.isFinite(seconds) ? seconds : null;
}

// resumePosition stores the playback position in localStorage. The browser may deny access, for example in a frame.
const resumePosition = {
  key: `patchcast ${about.id}`,
  get() {
    try { return parseTime(localStorage.getItem(this.key)); } catch { return null; }
  },
  save() {
    if (video.readyState === video.HAVE_NOTHING || about.live) return;
    const isOver = video.ended || video.currentTime > about.seconds - Math.min(10, about.seconds / 20);
    try {
      if (isOver || video.currentTime < 2) localStorage.removeItem(this.key);
      else localStorage.setItem(this.key, video.currentTime.toFixed(1));
    } catch { /* the position is not saved */ }
  },
};

// startTime returns the time at which to start playing, in seconds, or null for the live edge.
function startTime() {
  const linked = parseTime(new URLSearchParams(location.search).get("t") ?? new URLSearchParams(location.hash.slice(1)).get("t"));
  const time = linked ?? (about.live ? null : resumePosition.get() ?? 0);
  return time < about.seconds ? time : about.live ? null : 0;
}

function share(button, time) {
  const query = new URLSearchParams({ ...(about.key && { key: about.key }), ...(time !== undefined && { t: Math.floor(time) }) });
  copy(button, `${proxy}/watch/${about.path}${String(query) && `?${query}`}`);
}

// explainWait shows the server's reason for a wait, and removes it when the wait is over. It leaves other notices alone.
let explained = "";
function explainWait(why) {
  const text = why && !video.paused ? `${why[0].toUpperCase()}${why.slice(1)}.` : "";
  if (text || $("#notice p").textContent === explained) notice(text);
  explained = text;
}

// sendReport posts the playback speed to the server, which otherwise could not distinguish fast playback from reading
// ahead. The reply says why the video waits if it does, and for a live event it has the current length.
async function sendReport(gone = false) {
  const speed = video.paused ? 0 : video.playbackRate;
  const answer = await fetch(route("pace"), { method: "POST", body: JSON.stringify({ speed, gone }), keepalive: gone }).catch(() => null);
  if (!answer?.ok) return;
  const { notice: why, ...length } = await answer.json();
  explainWait(why);
  if (!about.live) return;
  Object.assign(about, length);
  feed?.setLength(about.seconds, about.live);
  $("h1 mark").hidden = !about.live;
  showButtons();
}

function showButtons() {
  $("#over").hidden = video.currentTime < 2;
  $("#live").hidden = !about.live || video.currentTime > about.seconds - 8;
}

function goLive() {
  if (feed) feed.start(null);
  else if (video.seekable.length > 0) video.currentTime = video.seekable.end(0);
  play();
}

// The browser blocks autoplay until the viewer has interacted with the site. The viewer then has to press play.
function play() {
  video.play().catch(() => {});
}

// diagnose finds out why the video element failed to load the route name, and retries if the failure may be transient.
async function diagnose(name) {
  const time = video.currentTime, hadBegun = video.readyState > video.HAVE_NOTHING;
  const answer = await fetch(route(name), { headers: { Range: "bytes=0-0" } }).catch(() => null);
  if (answer?.ok && (!hadBegun || video.error.code === MediaError.MEDIA_ERR_DECODE)) return notice("This browser cannot play the video's format.", true);
  const why = answer?.ok ? "" : answer ? (await answer.json()).error : "the proxy does not answer";
  if (answer && answer.status >= 400 && answer.status < 500) return notice(why);
  notice(why && `Trying again: ${why}`);
  await sleep(2000);
  load(name, time);
}

function load(name, time) {
  video.onerror = () => diagnose(name);
  video.onloadeddata = () => {
    // If a browser cannot decode the video track, it plays the audio and reports no error.
    if (video.videoWidth === 0) notice("This browser cannot show the video's picture.", true);
    else notice("");
  };
  video.src = route(name) + (time ? `#t=${time}` : "");
  play();
}

function begin(time) {
  const isTS = about.type === "video/mp2t";
  if (isTS && window.MediaSource) {
    const page = { url: (parameters) => route("fragments.mp4", parameters), notice, failed: notice, unplayable: (why) => notice(why, true) };
    video.onerror = () => notice("This browser cannot play the video's format.", true);
    feed = new Feed(video, about, page);
    feed.setLength(about.seconds, about.live);
    if (time) video.currentTime = time;
    feed.start(time);
    play();
  } else if (isTS) {
    load("index.m3u8", time);
  } else if (/mp4|webm|matroska|quicktime|ogg/.test(about.type)) {
    load("play", time);
  } else {
    notice("A browser cannot play the video's format.", true);
  }
}

function chooseSubtitles() {
  const tracks = [...video.textTracks], primary = (tag) => tag.toLowerCase().split("-")[0];
  const own = navigator.languages.map((tag) => tracks.find((track) => primary(track.language) === primary(tag))).find(Boolean);
  for (const track of tracks) track.mode = track === (own ?? tracks[0]) ? "showing" : "disabled";
}

// onKeyDown handles shortcuts for the whole page, since the native controls get keys only while the video has the
// focus.
function onKeyDown(event) {
  if (event.target !== document.body || event.ctrlKey || event.metaKey || event.altKey) return;
  const actions = {
    " ": () => (video.paused ? play() : video.pause()),
    ArrowLeft: () => (video.currentTime -= 5),
    ArrowRight: () => (video.currentTime += 5),
  };
  if (!Object.hasOwn(actions, event.key)) return;
  event.preventDefault();
  actions[event.key]();
}

async function awaitVideo() {
  for (;; await sleep(1000)) {
    const answer = await fetch(route("play", about.key ? { key: about.key } : {}), { method: "HEAD" }).catch(() => null);
    if (answer?.ok) return location.reload();
  }
}

$("#link").onclick = () => share($("#link"));
$("#here").onclick = () => share($("#here"), video.currentTime);
$("#live").onclick = goLive;
$("#over").onclick = () => {
  video.currentTime = 0;
  play();
};

if (about.waiting) {
  awaitVideo();
} else {
  begin(startTime());
  chooseSubtitles();
  for (const change of ["ratechange", "playing", "waiting", "pause", "seeked"]) video.addEventListener(change, () => sendReport());
  for (const change of ["timeupdate", "seeked", "pause", "ended"]) video.addEventListener(change, () => (resumePosition.save(), showButtons()));
  addEventListener("pagehide", () => sendReport(true));
  addEventListener("keydown", onKeyDown);
  setInterval(sendReport, about.live ? 1000 : 3000);
}
