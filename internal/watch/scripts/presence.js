// What the page has shown, for the operator's count of the audience.
/* global about, video, supervisor */
/* exported presence */

const presence = {
  spent: { watched_seconds: 0, stalled_seconds: 0 },
  // told is what a proxy has acknowledged. Someone who reloads the page has been counted already.
  told: history.state?.counted ? { watched_seconds: 0, stalled_seconds: 0 } : undefined,
  // unconfirmed is how long an event has stood still. That counts as a stall once the event goes on, since the origin also waits a
  // minute for the encoder after an event's true end.
  unconfirmed: 0,
  stalledAt: 0, // the seconds watched when that began
  doing: "idle",
  lookedAt: performance.now(),
  lookedPlace: null,

  // look counts the time since the last look, which is long in a hidden tab. The wait after a seek is no stall.
  look() {
    const now = performance.now(), elapsed = (now - this.lookedAt) / 1000, { place } = supervisor;
    const moved = video.seeking || this.lookedPlace === null ? 0 : (place - this.lookedPlace) / (video.playbackRate || 1);
    const watched = Math.max(0, Math.min(moved, elapsed + 0.3));
    if (video.seeking) this.isSeeking = true;
    else if (watched > 0) this.isSeeking = false;
    const shouldMove = this.spent.watched_seconds > 0 && supervisor.wantsToPlay && !video.ended && !this.isSeeking && !supervisor.isBlocked;
    const isStalled = shouldMove && watched === 0 && now - supervisor.movedAt > 300;
    this.spent.watched_seconds += watched;
    if (this.unconfirmed === 0) this.stalledAt = this.spent.watched_seconds;
    const goesOn = about.live && watched > 0 && this.spent.watched_seconds - this.stalledAt > 2;
    if (isStalled && (about.live || this.unconfirmed > 0)) this.unconfirmed += Math.min(elapsed, 1.5);
    else if (isStalled) this.spent.stalled_seconds += Math.min(elapsed, 1.5);
    if (goesOn) this.spent.stalled_seconds += this.unconfirmed;
    if (goesOn || video.ended) this.unconfirmed = 0;
    this.doing = isStalled ? "stalling" : shouldMove ? "playing" : "idle";
    this.lookedAt = now;
    this.lookedPlace = video.seeking ? null : place;
  },

  state(isGone) {
    return { ...this.spent, told: this.told, doing: isGone ? "idle" : this.doing, at_seconds: about.live ? 0 : supervisor.place ?? 0 };
  },
};
