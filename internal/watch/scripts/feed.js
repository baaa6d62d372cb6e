// Feed plays an MPEG-TS through Media Source Extensions. It asks the daemon for the normaliser's output in parts.
/* global about, video, route, sleep */
/* exported Feed */

class Feed {
  // An iPhone has only the managed kind.
  static MediaSource = window.MediaSource ?? window.ManagedMediaSource;
  // The codecs of sound that this browser has turned out to lack.
  static without = new Set();
  // How many seconds to buffer ahead of and behind the playhead. Browsers limit a SourceBuffer to about 100 MB.
  ahead = 30;
  behind = 30;

  // The supervisor reads these. fault is "format" or "broken" once the feed cannot go on.
  fault = "";
  resumeAt = 0;
  refusal = 0;
  leftOut = "";
  hasSound = false;
  hasOpenKeys = false; // the browser can start only where the daemon has prepared the stream for that
  isPlaced = false; // the playhead is where the feed was asked to start
  activeAt = performance.now();

  // The feed starts at time or, if that is null, near an event's newest frame.
  constructor(time) {
    this.source = new Feed.MediaSource();
    this.listeners = new AbortController();
    this.tracks = [];
    this.work = new Promise((opened) => this.source.addEventListener("sourceopen", opened, { once: true }));
    video.disableRemotePlayback = !window.MediaSource; // or the managed kind never opens
    video.src = URL.createObjectURL(this.source);
    video.addEventListener("seeking", () => this.onSeeking(), { signal: this.listeners.signal });
    video.addEventListener("loadedmetadata", () => this.place(), { signal: this.listeners.signal });
    this.restart(time);
  }

  stop() {
    this.listeners.abort();
    this.requests.abort();
    URL.revokeObjectURL(video.src);
  }

  goLive() {
    this.isPlaced = false;
    this.restart(null);
  }

  // changeVideo goes on after what is buffered, from the rendition that the page has just moved to. It reports false if
  // the feed has not come far enough for that.
  changeVideo() {
    if (!this.isPlaced || this.fault || this.source.readyState !== "open") return false;
    this.restart(video.currentTime + this.secondsAhead(), true);
    return true;
  }

  // secondsAhead returns how much is buffered from the playhead on.
  secondsAhead() {
    const { buffered, currentTime } = video;
    for (let i = 0; i < buffered.length; i++) {
      if (buffered.start(i) <= currentTime + 0.1 && currentTime <= buffered.end(i)) return buffered.end(i) - currentTime;
    }
    return 0;
  }

  onSeeking() {
    const time = video.currentTime;
    const isOwn = time === this.placedAt;
    this.placedAt = undefined;
    if (isOwn) return;
    this.isPlaced = this.hasSeeked = true;
    if (this.secondsAhead() === 0 || time < this.fedFrom || this.hasOpenKeys) this.restart(time);
    else this.wake?.();
  }

  restart(time, keepsBuffered = false) {
    this.requests?.abort();
    const { signal } = (this.requests = new AbortController());
    this.hasSeeked = time > 0 || (time === 0 && about.live);
    this.asked = time;
    if (!keepsBuffered) {
      this.fedFrom = Infinity;
      this.enqueue(() => this.clear());
    }
    this.run(time, signal).catch(() => {
      if (!signal.aborted) this.fault ||= "broken";
    });
  }

  async run(time, signal) {
    await this.work;
    for (let from = 0, pending = []; !signal.aborted; ) {
      const position = from > 0 && this.isPlaced ? video.currentTime : time;
      const part = await this.fetchPart({ from, ...(position !== null && { t: position.toFixed(3) }), ...(this.hasSeeked && { seeked: 1 }) }, signal);
      if (this.fault || signal.aborted) return;
      if (!part) continue;
      const lacking = part.runs.find((run) => !Feed.typeFor(run));
      if (lacking?.track === 0) return void (this.fault = "format");
      if (lacking) { // ask again, for silence in its place
        Feed.without.add(lacking.codec);
        continue;
      }
      from = part.next;
      // Both tracks must have their buffers before either gets a header.
      pending.push(...part.runs);
      if (this.tracks.length === 0 && new Set(pending.map((run) => run.track)).size < 2) continue;
      await this.enqueue(() => signal.aborted || this.append(pending.splice(0), signal));
      if (signal.aborted) return;
      this.place();
      if (part.ended) return this.enqueue(() => signal.aborted || this.source.endOfStream());
      await this.rest(part.reached, signal);
    }
  }

  // fetchPart returns the next part, or null after a failure that may pass.
  async fetchPart(parameters, signal) {
    if (Feed.without.size > 0) parameters.without = [...Feed.without].join();
    try {
      const answer = await fetch(route("part", parameters), { signal });
      if (answer.status === 415) this.fault = "format";
      else this.refusal = answer.ok ? 0 : answer.status;
      if (answer.ok) {
        const noteProgress = new TransformStream({
          transform: (chunk, out) => {
            this.activeAt = performance.now();
            out.enqueue(chunk);
          },
        });
        const form = await new Response(answer.body.pipeThrough(noteProgress), { headers: answer.headers }).formData();
        const part = JSON.parse(form.get("news"));
        for (const [i, run] of part.runs.entries()) {
          run.header = await form.get(`header${i}`)?.arrayBuffer();
          run.fragment = await form.get(`run${i}`).arrayBuffer();
        }
        this.hasOpenKeys ||= part.hasOpenKeys;
        Object.assign(this, { leftOut: part.leftOut, hasSound: this.hasSound || part.hasSound, activeAt: performance.now() });
        return part;
      }
    } catch { /* the supervisor learns the cause from its reports */ }
    await sleep(500);
    return null;
  }

  // rest waits before the next request, for longer the more is in hand. The feed has reached the given second.
  async rest(reached, signal) {
    do {
      const inHand = (this.isPlaced ? reached - video.currentTime : 0) / video.playbackRate;
      if (inHand < 0.5 || (this.hasSeeked && inHand < 4 && video.currentTime + 10 < about.seconds)) return;
      await Promise.race([sleep(Math.min(1000, 250 * (inHand - 0.5))), new Promise((wake) => (this.wake = wake))]);
      this.activeAt = performance.now();
    } while (!signal.aborted && reached - video.currentTime > this.ahead);
  }

  // typeFor returns the type in which this browser takes a run, if any. Chromium takes MP3 only outside MP4.
  static typeFor(run) {
    const types = run.codec === "MP3" ? [run.type, "audio/mpeg"] : [run.type];
    return types.find((type) => Feed.MediaSource.isTypeSupported(type));
  }

  // enqueue runs operation after all earlier ones have finished, since a SourceBuffer allows only one at a time.
  enqueue(operation) {
    const done = this.work.then(operation);
    this.work = done.catch(() => {});
    return done;
  }

  static update(buffer, begin) {
    return new Promise((done) => {
      begin();
      buffer.addEventListener("updateend", done, { once: true });
    });
  }

  async clear() {
    for (const { buffer } of this.tracks) await Feed.update(buffer, () => buffer.remove(0, Infinity));
    this.setLength();
  }

  // setLength gives the player the length of a stored video, or the part of an event in which it can seek.
  setLength() {
    if (this.source.readyState !== "open") return;
    if (about.live) {
      this.source.duration = Infinity;
      this.source.setLiveSeekableRange(Math.min(about.from, about.seconds), about.seconds);
    } else if (!(this.source.duration >= about.seconds && this.source.duration < Infinity)) {
      const ends = this.tracks.map(({ buffer: { buffered } }) => (buffered.length > 0 ? buffered.end(buffered.length - 1) : 0));
      this.source.duration = Math.max(about.seconds, ...ends);
    }
  }

  async append(runs, signal) {
    for (const run of runs) {
      const type = Feed.typeFor(run);
      this.tracks[run.track] ??= { type, buffer: this.source.addSourceBuffer(type) };
      if (run.track === 0) this.fedFrom = Math.min(this.fedFrom, run.start);
    }
    for (const run of runs) {
      const track = this.tracks[run.track], { buffer } = track, type = Feed.typeFor(run);
      // Another profile or level needs only a new header.
      if (type.split(".")[0] !== track.type.split(".")[0]) await this.changeType(track, type, run.start, signal);
      if (type === "audio/mpeg") { // bare frames, which carry no times
        buffer.timestampOffset = run.start;
        await this.appendTo(buffer, run.fragment.slice(new DataView(run.fragment).getUint32(0) + 8), signal);
        continue;
      }
      if (buffer.mode !== "segments") Object.assign(buffer, { mode: "segments", timestampOffset: 0 });
      if (run.header) await this.appendTo(buffer, run.header, signal);
      await this.appendTo(buffer, run.fragment, signal);
    }
    this.setLength();
  }

  // changeType switches a track to another codec. Where the browser cannot, what is buffered plays out, and the
  // supervisor then starts a new feed just after the change.
  async changeType(track, type, time, signal) {
    try {
      track.buffer.changeType(type);
      track.type = type;
    } catch (error) {
      this.place();
      while (!signal.aborted && this.secondsAhead() > 0.3) await sleep(100);
      this.resumeAt = time + 0.5;
      throw error;
    }
  }

  async appendTo(buffer, data, signal) {
    while (!signal.aborted) {
      // Removing goes on to the next keyframe that the browser can start at, so keep well behind the playhead.
      const keepFrom = video.currentTime - this.behind;
      const isDue = !this.hasOpenKeys && buffer.buffered.length > 0 && buffer.buffered.start(0) < keepFrom - 5;
      if (isDue) await Feed.update(buffer, () => buffer.remove(0, keepFrom));
      try {
        return await Feed.update(buffer, () => buffer.appendBuffer(data));
      } catch (error) {
        if (error.name !== "QuotaExceededError") throw error;
        if (this.secondsAhead() < 1) return this.restart(video.currentTime); // what is behind cannot be removed
        Object.assign(this, { ahead: 5, behind: 12 });
        await sleep(500);
      }
    }
  }

  // place moves the playhead to where the feed was asked to start, once the player can seek.
  place() {
    if (this.isPlaced || video.readyState === video.HAVE_NOTHING || this.fedFrom === Infinity) return;
    this.isPlaced = true;
    const target = Math.max(this.asked ?? 0, this.fedFrom);
    if (target === video.currentTime) return;
    video.currentTime = target;
    this.placedAt = video.currentTime;
  }
}
