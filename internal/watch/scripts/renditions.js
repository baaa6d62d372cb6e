// Which version the page plays: the rendition that the site or the viewer has chosen, and the id's next event.
/* global $, about, video, daemon, supervisor, Feed */
/* exported renditions */

const renditions = {
  // wanted is the label that the viewer has chosen, or null to follow the site.
  wanted: null,

  // fitting returns the renditions that fit the site's link, the best first.
  fitting() {
    const all = about.renditions ?? [];
    return all.slice(Math.max(0, all.findIndex((r) => r.version === about.chosen)));
  },

  // follow moves to the rendition that the page should be playing.
  follow() {
    const fitting = this.fitting(), target = fitting.find((r) => r.label === this.wanted) ?? fitting[0];
    // The renditions of an event do not become recordings at the very same time.
    if (!target || target.version === about.version || (target.live !== about.live && !(target.live && video.ended))) return;
    const { source, place } = supervisor;
    const isSeamless = source instanceof Feed && target.type === about.type && target.shift === 0;
    daemon.play(target);
    if (place !== null) supervisor.place = Math.max(0, place + target.shift);
    if (source && !(isSeamless && source.changeVideo())) supervisor.start();
  },

  // goToNext leaves an earlier event, or its recording, for the one that has its id now.
  goToNext() {
    daemon.play(about.next);
    Object.assign(about, { renditions: null, from: 0 });
    Object.assign(supervisor, { place: null, wantsToPlay: true, hasSeeked: false, movedAt: performance.now() });
    history.replaceState(null, "");
    $("h1 small")?.remove();
    supervisor.start();
  },

  setUp() {
    $("#rendition select").onchange = ({ target }) => {
      this.wanted = target.selectedIndex === 0 ? null : target.value;
      this.follow();
      target.blur(); // the arrow keys belong to the video again
    };
  },

  show() {
    const all = about.renditions ?? [], fitting = this.fitting(), menu = $("#rendition select");
    const options = all.map((r) => ({ value: r.label, text: r.label || "Full picture", disabled: !fitting.includes(r) }));
    const listed = JSON.stringify(options);
    if (listed !== this.listed) {
      this.listed = listed;
      menu.replaceChildren(new Option("Automatic"), ...options.map((option) => Object.assign(new Option(), option)));
      menu.selectedIndex = 1 + options.findIndex((option) => option.value === this.wanted && !option.disabled);
    }
    $("#rendition").hidden = all.length < 2;

    const isSmaller = all.length > 1 && about.version !== all[0].version;
    const why = about.version === about.chosen && about.reason ? `, because ${about.reason}` : ", as you chose";
    const note = about.next ? "A new event has begun. It will play here when this ends."
      : isSmaller ? `This is a smaller picture (${about.label})${why}.` : "";
    if ($("#note").textContent !== note) $("#note").textContent = note;
    $("#note").hidden = !note;
  },
};
