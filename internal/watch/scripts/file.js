// FileSource gives the browser a URL that it plays by itself: an MP4 or a WebM, or HLS where there is no Feed.
/* global about, video, route, daemon */
/* exported FileSource */

class FileSource {
  // The supervisor reads these, as it does a Feed's.
  fault = "";
  refusal = 0;
  isPlaced = false;
  activeAt = performance.now();

  // The source plays the route name from time or, if that is null, from where the browser chooses.
  constructor(name, time) {
    this.name = name;
    this.listeners = new AbortController();
    const on = (event, handle) => video.addEventListener(event, handle, { signal: this.listeners.signal });
    on("progress", () => (this.activeAt = performance.now()));
    on("loadedmetadata", () => (this.isPlaced = true));
    on("error", () => this.diagnose());
    // WebKit takes an answer with only a part of its range for the end of the file.
    const takesShortRanges = name === "play" && !navigator.vendor.startsWith("Apple");
    video.crossOrigin = daemon.desk ? "anonymous" : null;
    video.src = route(name, takesShortRanges ? { short: 1 } : {}) + (time ? `#t=${time}` : "");
  }

  stop() {
    this.listeners.abort();
  }

  goLive() {
    if (video.seekable.length > 0) video.currentTime = video.seekable.end(0);
  }

  // A browser that cannot decode one track plays the other, and reports no error. Only playing shows it.
  get hasPlayed() {
    const { played } = video;
    return played.length > 0 && played.end(played.length - 1) - played.start(0) > 0.5;
  }

  get lacksPicture() {
    return this.hasPlayed && video.videoWidth === 0;
  }

  get hasSound() {
    return video.mozHasAudio ?? (video.webkitAudioDecodedByteCount ?? video.audioTracks?.length ?? 1) > 0;
  }

  get leftOut() {
    return this.hasPlayed && !this.hasSound ? about.sound : "";
  }

  // diagnose finds out why the player has failed. A refused request and an unknown format look the same to it. The
  // test is of the last byte, since a proxy has the first in its cache.
  async diagnose() {
    const isAtStart = !this.isPlaced && video.error.code !== MediaError.MEDIA_ERR_NETWORK;
    const answer = await fetch(route(this.name), { headers: { Range: "bytes=-1" } }).catch(() => null);
    this.refusal = answer?.ok ? 0 : answer?.status ?? 502;
    this.fault = answer?.ok && isAtStart ? "format" : "broken";
  }
}
