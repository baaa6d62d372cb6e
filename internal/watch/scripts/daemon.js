// The video page's link to its daemon: the routes, and the reports by which each side learns the other's state.
/* global $, root */
/* exported about, video, route, daemon */

const about = JSON.parse($("#about").textContent);
const video = $("video");
// viewer is a random name by which the daemon groups this page's requests.
const viewer = crypto.getRandomValues(new Uint32Array(3)).join("-");

function route(name, parameters = {}) {
  // The version keeps the page on its own video when the id goes to another.
  const own = { viewer, ...(about.version && { v: about.version }), ...parameters };
  const query = new URLSearchParams([...new URLSearchParams(about.query), ...Object.entries(own)]);
  return `${root}v1/videos/${about.path}/${name}?${query}`;
}

const daemon = {
  // status is that of the last report's answer, or zero if there was none.
  status: about.unknown ? 404 : 200,
  // grewAt is when an event's length last changed.
  grewAt: performance.now(),
  sent: 0,
  answered: 0,

  // play makes the page ask for another version from now on. The answers that are on their way are about the old one.
  play(picture) {
    Object.assign(about, picture, { next: null, absent: false, notice: "" });
    this.answered = this.sent + 1;
  },

  // report posts the player's state, and merges the video's state into about. It returns that state.
  async report(state) {
    const number = ++this.sent;
    let status = 0, news = null;
    try {
      const signal = AbortSignal.timeout(5000);
      const answer = await fetch(route("pace"), { method: "POST", body: JSON.stringify(state), keepalive: state.gone, signal });
      if (answer.ok) news = await answer.json();
      status = answer.status;
    } catch { /* the status stays zero */ }
    if (number < this.answered) return null;
    this.answered = number;
    this.status = status;
    if (news && news.seconds !== about.seconds) this.grewAt = performance.now();
    if (news) Object.assign(about, { notice: "" }, news);
    return news;
  },
};
