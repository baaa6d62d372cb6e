// The video page: where to begin, and when the supervisor looks and reports.
/* global about, video, daemon, places, sleep, supervisor, presence, renditions, setUpSubtitles, setUpControls, showControls, FileSource */

// parseTime converts a time such as 90, 1m30s or 1:30 to seconds. It returns null if text is not a time.
function parseTime(text) {
  const units = /^(?:(\d+)h)?(?:(\d+)m)?(?:([\d.]+)s?)?$/.exec(text ?? "");
  const parts = text && units ? units.slice(1) : /^[\d:.]+$/.test(text) ? text.split(":") : [NaN];
  const seconds = parts.reduce((sum, part) => 60 * sum + Number(part ?? 0), 0);
  return Number.isFinite(seconds) ? seconds : null;
}

// startTime returns the second at which to begin, or null for an event's newest frame. After Back or a reload, where
// the viewer was outranks the link. A place in a recording says nothing about a later event of the same name.
function startTime() {
  const linked = parseTime(new URLSearchParams(location.search).get("t") ?? new URLSearchParams(location.hash.slice(1)).get("t"));
  const left = history.state?.event || !about.live ? history.state : null;
  const time = left ? left.place : linked ?? (about.live ? null : places.get(about.id));
  if (time !== null && time < about.seconds) return time;
  return about.live ? null : 0;
}

// followVideo acts on what a report has found: an event has begun, or another video has taken the id.
function followVideo() {
  const isReplaced = daemon.status === 410;
  // A page that was opened with the password gets a new key by loading again.
  const needsKey = daemon.status === 403 && !about.key && performance.now() > 60e3;
  const hasAppeared = !supervisor.source && daemon.status === 200 && !about.awaited && !supervisor.isUnplayable;
  if (isReplaced) {
    supervisor.source?.stop();
    Object.assign(supervisor, { source: null, place: null });
    history.replaceState(null, "");
  }
  if (isReplaced || needsKey || (hasAppeared && !about.live)) return location.reload();
  if (hasAppeared) {
    supervisor.movedAt = performance.now();
    supervisor.start();
  }
  // A viewer finishes an earlier event first, unless it has stopped coming.
  const isAtEnd = supervisor.place === null || supervisor.place > about.seconds - 5;
  const hasStopped = about.live && performance.now() - supervisor.movedAt > (isAtEnd ? 1000 : 30e3);
  const isOver = video.ended || supervisor.isUnplayable || hasStopped;
  if (about.next && isOver) renditions.goToNext();
}

async function keepReporting() {
  for (;;) {
    await sleep(about.live || about.renditions || supervisor.hasSeeked || daemon.status !== 200 ? 700 : 2000);
    await supervisor.report();
    supervisor.remember();
    renditions.follow();
    followVideo();
  }
}

function listen(events, handle) {
  for (const event of events) video.addEventListener(event, handle);
}

document.body.classList.toggle("framed", window !== top);
video.muted = new URLSearchParams(location.search).has("mute");
function begin() {
  keepReporting();
  setInterval(look, 200);
  if (about.awaited) return;
  supervisor.place = startTime();
  renditions.follow();
  supervisor.start();
}
// A feed asks for its next part wherever the routes lead by then. A player of a file has to be started again.
daemon.onDeskLost = () => supervisor.source instanceof FileSource && supervisor.start();
if (about.hasDesk) daemon.findDesk().then(begin);
else begin();
setUpSubtitles();
setUpControls();
renditions.setUp();

listen(["play"], () => (supervisor.wantsToPlay = true));
// A browser also pauses a player that has failed, which is not the viewer's wish.
listen(["pause"], () => (supervisor.wantsToPlay &&= Boolean(video.error) || !video.paused));
listen(["seeking"], () => (supervisor.hasSeeked = true));
listen(["seeking", "timeupdate"], () => supervisor.follow());
listen(["ratechange", "play", "pause", "seeking", "waiting"], () => supervisor.report());
listen(["seeked", "pause", "ended"], () => supervisor.remember());
addEventListener("pagehide", () => {
  supervisor.remember();
  supervisor.report(true);
});

function look() {
  supervisor.check();
  presence.look();
  showControls();
  renditions.show();
}
if (!about.hasDesk) look();
