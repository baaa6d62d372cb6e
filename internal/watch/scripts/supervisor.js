// The supervisor watches the picture. Whenever that should move and does not, it finds out why, says so, and starts the
// player again at the same place.
/* global $, about, video, daemon, places, presence, sentences, say, explainWait, Feed, FileSource */
/* exported supervisor */

const supervisor = {
  // A stall is explained after explainAfter. A player that has had no reason to stall is restarted after restartAfter.
  explainAfter: 1000,
  restartAfter: 3000,

  source: null,
  // place is the viewer's position. It outlives the player, and is null for an event's newest frame.
  place: null,
  wantsToPlay: true,
  hasSeeked: false,
  hasPlayed: false,
  isAutoMuted: false,
  isBlocked: false,
  isUnplayable: false,
  wasLive: false,
  movedAt: performance.now(),
  startedAt: 0,
  // restarts counts those since the picture last moved. failures counts those that the video has caused near failedAt.
  restarts: 0,
  failures: 0,
  failedAt: -Infinity,

  // start makes a new player at the place.
  start() {
    this.source?.stop();
    const rate = video.playbackRate;
    if (about.type === "video/mp2t") this.source = Feed.MediaSource ? new Feed(this.place) : new FileSource("stream.m3u8", this.place);
    else if (/mp4|webm|matroska|quicktime|ogg/.test(about.type)) this.source = new FileSource("play", this.place);
    else this.isUnplayable = true;
    video.playbackRate = rate;
    this.wasLive ||= about.live;
    this.hasSeeked ||= this.place > 0;
    this.startedAt = performance.now();
    if (this.wantsToPlay && this.source) this.play();
  },

  // play starts the picture. Until the viewer has touched the page, a browser allows that only without sound.
  async play() {
    this.wantsToPlay = true;
    const isRefused = () => video.play().then(() => false, (error) => error.name === "NotAllowedError");
    this.isBlocked = false;
    if (!(await isRefused())) return;
    this.isAutoMuted = !video.muted;
    video.muted = true;
    this.isBlocked = await isRefused();
  },

  // follow takes the place from a player that works.
  follow() {
    if (!this.source?.isPlaced || video.error || video.readyState === video.HAVE_NOTHING) return;
    if (video.currentTime === this.place) return;
    if (!video.seeking) {
      this.movedAt = performance.now();
      this.restarts = 0;
      this.hasPlayed ||= !video.paused;
    }
    this.place = video.currentTime;
    if (Math.abs(this.place - this.failedAt) > 5) this.failures = 0;
  },

  async report(gone = false) {
    const tellsPosition = this.hasSeeked && this.source instanceof FileSource && this.source.isPlaced;
    const state = { speed: this.wantsToPlay ? video.playbackRate : 0, position: tellsPosition ? this.place : undefined, gone };
    const { spent } = presence, told = { ...spent };
    const news = await daemon.report({ ...state, presence: presence.state(gone) });
    if (news?.counted && told.watched_seconds > 0) presence.told = told;
  },

  // remember saves the place for this entry of the browser's history, and for the next visit.
  remember() {
    if (this.place === null || !this.source?.isPlaced) return;
    const isAtEdge = about.live && this.place > about.seconds - 8;
    const state = { place: isAtEdge || video.ended ? null : Math.floor(this.place * 10) / 10, event: this.wasLive, counted: Boolean(presence.told) };
    try {
      history.replaceState(state, "");
    } catch { /* Safari limits how often */ }
    if (!about.live) places.save(about.id, this.place, about.seconds);
  },

  // check runs several times a second.
  check() {
    this.follow();
    const now = performance.now(), { source } = this;
    if (!this.wantsToPlay || video.ended) this.movedAt = now;
    const stalled = now - this.movedAt;
    if (source && !this.isUnplayable) this.recover(stalled);

    if (this.isUnplayable) say(sentences.format, true);
    else if (!source) say(explainWait());
    else if (this.isBlocked && video.paused) say(sentences.blocked);
    else if (stalled > this.explainAfter) say(this.failures > 1 && !source.refusal ? sentences.damaged : explainWait(source.refusal));
    else if (video.ended && about.absent) say(sentences.removed);
    else if (video.ended && this.wasLive) say(sentences.ended);
    else if (source.lacksPicture) say(sentences.noPicture, true);
    else if (source.leftOut) say(sentences.noSound(source.leftOut), true);
    else say("");
    $(".screen").hidden = this.isUnplayable && !this.hasPlayed;
    this.isAutoMuted &&= video.muted;
    $("#unmute").hidden = !(this.isAutoMuted && source.hasSound && !video.ended);
  },

  // recover starts the player again if it has failed or is stuck, as soon as that can help.
  recover(stalled) {
    const { source } = this, now = performance.now(), isFeed = source instanceof Feed;
    if (stalled > 250 && !this.isBlocked) this.stepOverGap();
    const hasFailed = source.fault || (video.error && isFeed);
    // A player that has data or has stopped asking for it, and still does not move, is stuck.
    const hasData = isFeed && source.secondsAhead() > 2 && !video.seeking;
    const isStuck = stalled > this.restartAfter && !this.isBlocked && !document.hidden && !about.notice && !source.refusal &&
      (hasData || now - source.activeAt > this.restartAfter);
    // A feed outlasts every failure of the network. A file's player cannot tell those from damage.
    const isExcused = !isFeed && (source.refusal || about.cutOff || about.absent || about.notice);
    const pause = hasFailed ? Math.min(250 * 2 ** this.restarts, 2000) : this.restartAfter * 2 ** Math.min(this.restarts, 4);
    if (!(hasFailed || isStuck) || daemon.status !== 200 || now - this.startedAt < pause) return;

    const isUndecodable = source.fault === "format" || video.error?.code >= MediaError.MEDIA_ERR_DECODE;
    if (source.resumeAt > this.place) this.place = source.resumeAt;
    else if (!isExcused && (isUndecodable || hasData || (isFeed && hasFailed))) this.blameVideo();
    this.restarts++;
    if (!this.isUnplayable) this.start();
  },

  // blameVideo counts a failure that the video has caused. From the second at one place on, it skips ever further.
  blameVideo() {
    this.failedAt = this.place ?? 0;
    if (++this.failures < 2) return;
    const beyond = this.place + 2 ** (this.failures - 2);
    if (this.source.fault === "format" && (this.source instanceof Feed || !this.hasPlayed)) this.isUnplayable = true;
    else if (this.place !== null && beyond < about.seconds) this.place = beyond;
    else if (about.live) this.place = null;
    else this.isUnplayable = true;
  },

  // stepOverGap moves the playhead to what is buffered just after it.
  stepOverGap() {
    const { buffered, currentTime } = video;
    if (!(this.source instanceof Feed) || !this.source.isPlaced || this.source.secondsAhead() > 0.5) return;
    if (this.source.fedFrom === Infinity) return; // what is buffered is from before a seek
    for (let i = 0; i < buffered.length; i++) {
      if (buffered.start(i) > currentTime) return void (video.currentTime = buffered.start(i) + 0.01);
    }
  },
};
