//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"patchcast/internal/suite"
	"patchcast/internal/video/units"
)

const publishToken = "on-the-air-now"

// studio is an origin that accepts live events.
type studio struct {
	*daemon
	host            *host
	library, record string
	args            []string
}

func newStudio(t *testing.T, record string, args ...string) *studio {
	return newStudioOn(t, loopback(t), record, args...)
}

func newStudioOn(t *testing.T, h *host, record string, args ...string) *studio {
	s := &studio{host: h, library: t.TempDir(), record: record}
	s.args = slices.Concat(args, []string{"--record", record, "--publish-token-file", write(t, "publisher", publishToken), "--state", t.TempDir()})
	s.daemon = s.host.origin(s.library, s.args...)
	return s
}

func (s *studio) publishURL(id string) string {
	return strings.Replace(s.url(), "//", "//encoder:"+publishToken+"@", 1) + "/v1/live/" + id
}

// varying generates a video whose bit rate varies by a factor of about ten, and returns its path.
func varying(t *testing.T, seconds int) string {
	need(t, "ffmpeg")
	path := filepath.Join(t.TempDir(), "source.mp4")
	loopback(t).output("ffmpeg", "-f", "lavfi", "-i", fmt.Sprintf("testsrc2=s=320x180:r=25:d=%d,noise=alls=25:allf=t:enable='gt(mod(t,8),5)'", seconds),
		"-f", "lavfi", "-i", fmt.Sprint("sine=d=", seconds), "-c:v", "libx264", "-preset", "ultrafast", "-g", "50", "-pix_fmt", "yuv420p", path)
	return path
}

// encode starts ffmpeg to send source in real time. The returned function waits for ffmpeg to exit.
func (h *host) encode(source string, output ...string) (wait func()) {
	done := make(chan error, 1)
	cmd := h.exec("ffmpeg", append([]string{"-v", "error", "-re", "-i", source, "-c", "copy"}, output...)...)
	go func() { done <- cmd.Run() }()
	return func() { check(h.t, <-done) }
}

// awaitTalk waits until d offers the live event "talk".
func awaitTalk(t testing.TB, d *daemon) {
	await(t, "the talk is offered", func() bool {
		m, err := d.api.Manifest(t.Context(), "talk")
		return err == nil && !m.IsAwaited()
	})
}

// growth is an io.Writer that keeps what is written, and records the time at which each length was reached.
type growth struct {
	mu      sync.Mutex
	data    []byte
	lengths []int
	times   []time.Time
}

func (g *growth) Write(p []byte) (int, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.data = append(g.data, p...)
	g.lengths, g.times = append(g.lengths, len(g.data)), append(g.times, time.Now())
	return len(p), nil
}

func (g *growth) length() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.data)
}

func (g *growth) timeOf(offset int) time.Time {
	i, _ := slices.BinarySearch(g.lengths, offset+1)
	return g.times[i]
}

// put publishes body as the event "talk", and returns the response's status and body.
func (s *studio) put(body io.Reader) string { return s.putAs("talk", body) }

func (s *studio) putAs(id string, body io.Reader) string {
	request, err := http.NewRequestWithContext(s.t.Context(), http.MethodPut, s.publishURL(id), body)
	check(s.t, err)
	response, err := (&http.Client{Transport: new(http.Transport)}).Do(request)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	said, _ := io.ReadAll(response.Body)
	return response.Status + " " + string(said)
}

func TestPlayersAtThreeSitesWatchAnEvent(t *testing.T) {
	suite.FullOnly(t)
	need(t, "mpv")
	source, b := varying(t, 24), newBrowser(t)
	for _, scheme := range []string{"dynamic", "merge"} {
		s := newStudio(t, t.TempDir(), "--scheme", scheme)
		h, sites := s.host, []*daemon{s.host.proxy(s.url()), s.host.proxy(s.url()), s.host.proxy(s.url())}
		b.open(sites[2].url() + "/watch/talk") // open the page before the event begins

		var sent, got growth
		encoder := h.exec("ffmpeg", "-v", "error", "-re", "-i", source, "-c", "copy", "-f", "mpegts", "-flush_packets", "1", "-")
		out, err := encoder.StdoutPipe()
		check(t, err)
		check(t, encoder.Start())
		answer := make(chan string, 1)
		go func() { answer <- s.put(io.TeeReader(out, &sent)) }()
		awaitTalk(t, sites[0])
		playsAt(t, b, 0.5)
		time.Sleep(3 * time.Second)

		piped := h.command("client", "play", "talk", "--proxy", sites[0].url(), "-o", "-")
		piped.cmd.Stdout = &got
		piped.start()
		report := filepath.Join(t.TempDir(), "report")
		mpv := h.command("client", "play", "talk", "--proxy", sites[1].url(), "--player", headlessMPV, "--report", report).start()
		over := h.play(sites[0].url(), "talk", "--start", "0s")
		time.Sleep(3 * time.Second)
		b.open(sites[2].url() + "/watch/talk")
		time.Sleep(9 * time.Second)
		shown, shownAt := numberIn(t, b, theVideo+`.currentTime`), time.Now()
		b.text(`document.querySelector("#over").click()`)
		playsAt(t, b, 0)
		b.text(`document.querySelector("#live").click()`)
		awaitIn(t, b, fmt.Sprint(theVideo, `.currentTime > `, shown))

		if said := <-answer; !strings.HasPrefix(said, "200") || encoder.Wait() != nil {
			t.Fatal(said)
		}
		piped.succeeds()
		mpv.succeeds()
		over.got(filepath.Join(s.record, "talk.ts"))
		awaitIn(t, b, theVideo+`.ended`)
		if !bytes.HasSuffix(sent.data, got.data) || !bytes.Equal(sent.data, read(t, over.file)) {
			t.Fatal("the event arrived altered")
		}
		var slowest time.Duration
		for i, from := range got.lengths[:len(got.lengths)-1] {
			if arrived := got.times[i+1]; arrived.Sub(got.times[0]) > time.Second {
				slowest = max(slowest, arrived.Sub(sent.timeOf(len(sent.data)-len(got.data)+from)))
			}
		}
		t.Logf("%s: a byte took up to %.2f s; Chromium showed a picture %.2f s after it was sent; mpv stalled %d times",
			scheme, slowest.Seconds(), shownAt.Sub(sent.times[0]).Seconds()-shown, readReport(t, report).Stalls)
	}
}

func TestFFmpegPublishesInEachWay(t *testing.T) {
	t.Parallel()
	source := varying(t, 5)
	together(t, suite.Pick([]string{"rtp_mpegts"}, []string{"http", "mpegts", "rtp_mpegts"}), func(t *testing.T, way string) {
		s := newStudio(t, t.TempDir(), "--config", write(t, "origin.toml", `live = ["feed=udp://127.0.0.1:0", "other=udp://127.0.0.1:0"]`))
		address := regexp.MustCompile(`event=feed address=(\S+)`).FindStringSubmatch(s.stderr.String())[1]
		id, target := "feed", map[string]string{"mpegts": "udp://" + address, "rtp_mpegts": "rtp://" + address}[way]
		if way == "http" {
			id, way, target = "talk", "mpegts", s.publishURL("talk")
		}
		proxy := s.host.proxy(s.url())
		viewer := s.host.command("client", "play", id, "--proxy", proxy.url(), "--wait", "--start", "0s", "-o", "-").start()
		s.host.encode(source, "-f", way, target)()

		// An event that is published over UDP ends only after a minute without packets, so do not wait for its end.
		await(t, "the viewer has nearly all", func() bool {
			frames, _ := s.host.exec("ffprobe", "-v", "quiet", "-select_streams", "v", "-show_entries", "packet=flags", "-of", "csv",
				write(t, "so far.ts", viewer.stdout.String())).Output()
			return bytes.Count(frames, []byte("packet")) >= 110
		})
		if id == "talk" {
			if got := viewer.succeeds().stdout.String(); got != string(read(t, filepath.Join(s.record, "talk.ts"))) {
				t.Errorf("the viewer's %d bytes are not the recording", len(got))
			}
		} else if said := s.host.command("patchcast", "status", s.url()).start().succeeds().stdout.String(); !strings.Contains(said, "live from 127.0.0.1") {
			t.Errorf("the status is:\n%s", said)
		}
	})
}

func TestAnEventOutlivesKillingTheOrigin(t *testing.T) {
	t.Parallel()
	s, data := newStudio(t, t.TempDir()), read(t, saveClip(t, t.TempDir(), "clip", 6*time.Second, 1e6))
	proxy, half := s.host.proxy(s.url()), len(data)/188/2*188
	body, out := io.Pipe()
	defer out.Close()
	go s.put(body)
	_, err := out.Write(data[:half])
	check(t, err)
	awaitTalk(t, proxy)
	viewer := s.host.play(proxy.url(), "talk", "--start", "0s")
	await(t, "it is recorded", func() bool { return s.originStatus().Events[0].Recorded == units.Bytes(half) })
	await(t, "the viewer has begun", func() bool { return proxy.status().Viewers > 0 })

	s.signal(syscall.SIGKILL).wait()
	s.daemon = s.host.origin(t.TempDir(), append(s.args[:len(s.args)-2], "--listen", "127.0.0.1:"+s.port)...)
	if said := s.put(bytes.NewReader(data[half:])); !strings.HasPrefix(said, "200") {
		t.Fatal(said)
	}
	viewer.succeeds()
	if !bytes.Equal(read(t, viewer.file), data) || !bytes.Equal(read(t, filepath.Join(s.record, "talk.ts")), data) {
		t.Error("the viewer's copy, or the recording, is not what was published")
	}
}

func TestAPublisherIsToldOfAFullDisk(t *testing.T) {
	t.Parallel()
	s, data := newStudio(t, smallDisk(t, "1m")), read(t, saveClip(t, t.TempDir(), "clip", 9*time.Second, 1e6))
	if said := s.put(bytes.NewReader(data)); !strings.HasPrefix(said, "507") || !strings.Contains(said, "no space") {
		t.Errorf("the publisher was told: %s", said)
	}
	event := s.originStatus().Events[0]
	parts, _ := filepath.Glob(filepath.Join(s.record, ".live", "*.ts"))
	kept, _ := os.ReadFile(parts[0])
	if !strings.Contains(event.Problem, "no space") || event.Recorded < 900e3 || !bytes.HasPrefix(data, kept) {
		t.Errorf("%+v, with %d bytes kept", event, len(kept))
	}
}
