// The buttons and keys of the video page.
/* global $, about, video, proxy, copy, supervisor, renditions */
/* exported setUpControls, showControls */

function share(button, time) {
  const query = new URLSearchParams({ ...(about.key && { key: about.key }), ...(time !== undefined && { t: Math.floor(time) }) });
  copy(button, `${proxy}/watch/${about.path}${String(query) && `?${query}`}`);
}

// seekTo also works while the player is being restarted, when it has no timeline.
function seekTo(time) {
  time = Math.max(about.from, Math.min(time, about.seconds));
  if (supervisor.source?.isPlaced && !video.error) return void (video.currentTime = time);
  supervisor.place = time;
  if (supervisor.source) supervisor.start();
}

// onKeyDown handles the keys wherever the focus is. The player's own would work only while it has the focus.
function onKeyDown(event) {
  const isOnButton = event.key === " " && event.target.matches("button:focus-visible");
  if (isOnButton || event.ctrlKey || event.metaKey || event.altKey || supervisor.place === null) return;
  const place = supervisor.source?.isPlaced && !video.error ? video.currentTime : supervisor.place;
  const actions = {
    " ": () => (video.paused ? supervisor.play() : video.pause()),
    ArrowLeft: () => seekTo(place - 5),
    ArrowRight: () => seekTo(place + 5),
  };
  if (!Object.hasOwn(actions, event.key)) return;
  event.preventDefault();
  event.stopPropagation();
  actions[event.key]();
}

function setUpControls() {
  const buttons = {
    "#link": (button) => share(button),
    "#here": (button) => share(button, supervisor.place ?? 0),
    "#live": () => {
      if (about.next) return renditions.goToNext();
      supervisor.source.goLive();
      supervisor.play();
    },
    "#over": () => {
      seekTo(0);
      supervisor.play();
    },
    "#unmute": () => (video.muted = false),
  };
  for (const [selector, act] of Object.entries(buttons)) {
    $(selector).onclick = ({ currentTarget, detail }) => {
      act(currentTarget);
      if (detail > 0) currentTarget.blur(); // after a click, the space bar belongs to the video again
    };
  }
  addEventListener("keydown", onKeyDown, true);
}

function showControls() {
  const { place } = supervisor;
  $("#over").hidden = !(place >= about.from + 2);
  $("#here").hidden = place === null;
  $("#live").hidden = !about.next && (!about.live || place === null || place > about.seconds - 8);
  $("h1 mark").hidden = !about.live || about.awaited;
}
