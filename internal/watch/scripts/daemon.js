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
  if (daemon.desk) query.delete("key");
  return `${daemon.desk ?? root}v1/videos/${about.path}/${name}?${query}`;
}

const daemon = {
  // status is that of the last report's answer, or zero if there was none.
  status: about.unknown ? 404 : 200,
  // grewAt is when an event's length last changed.
  grewAt: performance.now(),
  // desk is the root of the routes at client web, while the page takes its video from there.
  desk: null,
  onDeskLost: () => {},
  sent: 0,
  answered: 0,

  // play makes the page ask for another version from now on. The answers that are on their way are about the old one.
  play(picture) {
    Object.assign(about, picture, { next: null, absent: false, notice: "" });
    this.answered = this.sent + 1;
  },

  // post sends a report. The page's own policy would have the browser hide its origin, for which a desk's pass is made.
  post(state, timeout) {
    const options = { method: "POST", body: JSON.stringify(state), keepalive: state.gone, referrerPolicy: "origin" };
    return fetch(route("pace"), { ...options, signal: AbortSignal.timeout(timeout) });
  },

  // findDesk moves the page to client web, if that answers at once.
  async findDesk() {
    try {
      this.desk = (await (await this.post({ speed: 1, wantsDesk: true }, 1000)).json()).desk ?? null;
      if (this.desk && !(await this.post({ speed: 1 }, 1000)).ok) this.desk = null;
    } catch {
      this.desk = null;
    }
  },

  // report posts the player's state, and merges the video's state into about. It returns that state.
  async report(state) {
    const number = ++this.sent, { desk } = this;
    let status = 0, news = null;
    try {
      const answer = await this.post(state, desk ? 2000 : 5000);
      if (answer.ok) news = await answer.json();
      status = answer.status;
    } catch { /* the status stays zero */ }
    if (desk && status !== 200) { // whatever is wrong, the proxy knows better
      if (this.desk) {
        this.desk = null;
        this.onDeskLost();
      }
      return this.report(state);
    }
    if (number < this.answered) return null;
    this.answered = number;
    this.status = status;
    if (news && news.seconds !== about.seconds) this.grewAt = performance.now();
    if (news) Object.assign(about, { notice: "" }, news);
    return news;
  },
};
