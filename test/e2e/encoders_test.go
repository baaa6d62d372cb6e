//go:build linux

package e2e

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"patchcast/internal/suite"
	"patchcast/internal/suite/rough"
)

// This file publishes with real encoders, by RTMP and SRT.

func newEncoderStudio(t *testing.T, args ...string) *studio {
	need(t, "ffmpeg")
	return newStudio(t, t.TempDir(), append(args, "--rtmp", "127.0.0.1:0", "--srt", "127.0.0.1:0")...)
}

func (s *studio) addressOf(protocol string) string {
	return regexp.MustCompile(`listening for ` + protocol + `" address=(\S+)`).FindStringSubmatch(s.stderr.String())[1]
}

// target returns ffmpeg's options for publishing by a protocol.
func (s *studio) target(protocol, id, token string) []string {
	switch protocol {
	case "srt":
		return []string{"-f", "mpegts", fmt.Sprintf("srt://%s?streamid=%s&passphrase=%s", s.addressOf("SRT"), id, token)}
	case "http":
		url := strings.Replace(s.publishURL(id), publishToken, token, 1)
		return []string{"-f", "mpegts", "-auth_type", "basic", "-send_expect_100", "1", url}
	}
	return []string{"-f", "flv", fmt.Sprintf("%s://%s/live/%s?token=%s", protocol, s.addressOf("RTMP"), id, token)}
}

// ffmpeg starts to send a file in real time.
func (h *host) ffmpeg(source string, output ...string) *process {
	p := &process{t: h.t, cmd: h.exec("ffmpeg", slices.Concat([]string{"-v", "error", "-nostdin", "-re", "-i", source, "-c", "copy"}, output)...)}
	p.cmd.Stderr = &p.stderr
	return p.start()
}

func sourceOf(t *testing.T, c rough.Clip) string {
	data, err := c.Make()
	check(t, err)
	return write(t, "source.ts", string(data))
}

func (s *studio) awaitRecorded(seconds float64) {
	await(s.t, fmt.Sprint(seconds, " s are recorded"), func() bool {
		events := s.originStatus().Events
		return len(events) > 0 && events[0].Seconds >= seconds
	})
}

// probe returns a number that ffprobe gives for a file.
func (h *host) probe(path string, args ...string) float64 {
	said := h.output("ffprobe", slices.Concat([]string{"-v", "quiet", "-of", "default=nw=1:nk=1"}, args, []string{path})...)
	n, err := strconv.ParseFloat(strings.Fields(string(said) + " none")[0], 64)
	check(h.t, err)
	return n
}

// cutsAnywhere checks that ffmpeg takes a recording for two tracks of some seconds, and can cut a piece from any place.
func (h *host) cutsAnywhere(recording string, minLength, maxLength float64) {
	length, cut := h.probe(recording, "-show_entries", "format=duration"), filepath.Join(h.t.TempDir(), "cut.mp4")
	if tracks := h.probe(recording, "-show_entries", "format=nb_streams"); length < minLength || length > maxLength || tracks != 2 {
		h.t.Errorf("the recording has %v tracks and %v s", tracks, length)
	}
	// ffmpeg seeks in an MPEG-TS by timestamps alone, and its picture then begins at the next keyframe.
	for from := 1.0; from < length-10; from += 2.7 {
		h.output("ffmpeg", "-y", "-ss", fmt.Sprint(from), "-i", recording, "-t", "10", "-preset", "ultrafast", cut)
		for track, least := range map[string]float64{"v": 1, "a": 9} {
			if got := h.probe(cut, "-select_streams", track, "-show_entries", "stream=duration"); got < least || got > 10.2 {
				h.t.Errorf("a cut of 10 s from %v s has %v s of track %s", from, got, track)
			}
		}
	}
}

func TestAnEncoderIsStoppedAndStartedAndViewersPlayOn(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	need(t, "mpv")
	source := sourceOf(t, rough.Clip{Seconds: 10, Muxer: "-muxrate 500k"})
	together(t, []string{"rtmp", "srt"}, func(t *testing.T, protocol string) {
		s, b := newEncoderStudio(t), newBrowser(t)
		h, proxy, target := s.host, s.host.proxy(s.url()), s.target(protocol, "talk", publishToken)
		b.open(proxy.url() + "/watch/talk")
		mpv := h.command("client", "play", "talk", "--wait", "--proxy", proxy.url(), "--player", headlessMPV).start()

		first := h.ffmpeg(source, target...)
		s.awaitRecorded(6)
		first.signal(syscall.SIGINT).wait()
		b.says("dropout", "interrupted")
		second := h.ffmpeg(source, target...)
		s.awaitRecorded(12)
		second.signal(syscall.SIGKILL).wait()
		// The third has other PIDs, and its clean end ends the event.
		time.Sleep(4 * time.Second)
		h.ffmpeg(source, append([]string{"-mpegts_start_pid", "0x300"}, s.target("http", "talk", publishToken)...)...).succeeds()
		mpv.succeeds()
		awaitIn(t, b, theVideo+`.ended && `+theVideo+`.currentTime > 21`)

		h.cutsAnywhere(filepath.Join(s.record, "talk.ts"), 22, 25)
	})
}

func TestAFrameReachesAViewerSoonAfterTheOrigin(t *testing.T) {
	t.Parallel()
	need(t, "ffmpeg")
	source := saveClip(t, t.TempDir(), "clip", 5*time.Second, 1e6)
	together(t, []string{"rtmp", "srt"}, func(t *testing.T, protocol string) {
		s := newEncoderStudio(t)
		proxy := s.host.proxy(s.url())
		var got growth
		viewer := s.host.command("client", "play", "talk", "--wait", "--start", "0s", "--proxy", proxy.url(), "-o", "-")
		viewer.cmd.Stdout = &got
		viewer.start()
		encoder := s.host.ffmpeg(source, s.target(protocol, "talk", publishToken)...)
		var recorded growth
		await(t, "4 s are recorded", func() bool {
			events := s.originStatus().Events
			if len(events) > 0 {
				_, _ = recorded.Write(make([]byte, int(events[0].Recorded)-len(recorded.data)))
			}
			return len(events) > 0 && events[0].Seconds >= 4
		})
		encoder.succeeds()
		await(t, "the viewer has those", func() bool { return got.length() >= len(recorded.data) })
		viewer.signal(syscall.SIGKILL).wait()

		var slowest time.Duration
		for offset := len(recorded.data) / 2; offset < len(recorded.data); offset += 1316 {
			slowest = max(slowest, got.timeOf(offset).Sub(recorded.timeOf(offset)))
		}
		t.Logf("a byte took up to %.2f s from the origin's disk", slowest.Seconds())
		parts, _ := filepath.Glob(filepath.Join(s.record, ".live", "*.ts"))
		if !bytes.HasPrefix(read(t, parts[0]), got.data) {
			t.Error("the viewer's bytes are not the recording's")
		}
	})
}

func TestEncodersAreRefusedWithACauseAndNoTokenIsLogged(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	s := newEncoderStudio(t, "--log-level", "debug")
	source := saveClip(t, s.library, "stored", 2*time.Second, 1e6)
	await(t, "the library has its video", func() bool { return s.originStatus().Videos == 1 })
	const wrong = "not-the-token-at-all"
	rtmp := "rtmp://" + s.addressOf("RTMP")
	for _, c := range []struct {
		output       []string
		told, logged string
	}{
		{s.target("rtmp", "talk", wrong), "the token is wrong", "the token is wrong"},
		{s.target("rtmp", "stored", publishToken), "has a video", "has a video"},
		{s.target("rtmp", ".hidden", publishToken), "begin with a dot", "begin with a dot"},
		{[]string{"-f", "flv", rtmp + "/live/talk/" + publishToken}, "ID?token=TOKEN", "ID?token=TOKEN"},
		{append([]string{"-c:v", "flv1"}, s.target("rtmp", "talk", publishToken)...), "", "send H.264"},
		{s.target("srt", "talk", wrong), "", "the token is wrong"},
		{s.target("srt", "stored", publishToken), "", "has a video"},
		{s.target("srt", "", publishToken), "", "has no id"},
		{[]string{"-f", "mpegts", "srt://" + s.addressOf("SRT") + "?streamid=talk:" + publishToken}, "", "not encrypted"},
		{s.target("http", "talk", wrong), "401", "the token is wrong"},
		{s.target("http", "stored", publishToken), "409", "has a video"},
	} {
		before := strings.Count(s.stderr.String(), c.logged)
		encoder := s.host.ffmpeg(source, append([]string{"-v", "warning"}, c.output...)...)
		if encoder.wait() == 0 || !strings.Contains(encoder.stderr.String(), c.told) {
			t.Errorf("with %v ffmpeg says: %s", c.output, encoder.stderr.String())
		}
		await(t, "the log says "+c.logged, func() bool { return strings.Count(s.stderr.String(), c.logged) > before })
		time.Sleep(time.Second) // the log has one refusal a second
	}
	if said := s.stderr.String(); strings.Contains(said, publishToken) || strings.Contains(said, wrong) || len(s.originStatus().Events) > 0 {
		t.Errorf("an event has begun, or a token is in the log:\n%s", said)
	}
}

func TestStrangersAtTheEncodersPortsCostLittle(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	s, noise := newEncoderStudio(t), make([]byte, 1<<20)
	rand.Read(noise)
	var strangers []net.Conn
	for n := range 300 {
		conn, err := net.Dial("tcp", s.addressOf("RTMP"))
		check(t, err)
		defer conn.Close()
		_, _ = conn.Write(append([]byte{3}, noise...)[:[]int{0, 100, len(noise)}[n%3]]) // it may be closed meanwhile
		strangers = append(strangers, conn)
	}
	udp, err := net.Dial("udp", s.addressOf("SRT"))
	check(t, err)
	defer udp.Close()
	for datagram := range slices.Chunk(noise, 700) {
		_, _ = udp.Write(datagram)
	}

	source := saveClip(t, t.TempDir(), "clip", 2*time.Second, 1e6)
	for _, protocol := range []string{"rtmp", "srt"} {
		s.host.ffmpeg(source, s.target(protocol, protocol, publishToken)...).succeeds()
	}
	for _, conn := range strangers {
		check(t, conn.SetDeadline(time.Now().Add(30*time.Second)))
		if _, err := io.Copy(io.Discard, conn); os.IsTimeout(err) {
			t.Fatal("a stranger's connection stays open")
		}
	}
	if events, lines := s.originStatus().Events, strings.Count(s.stderr.String(), "refused"); len(events) != 2 || lines > 40 {
		t.Errorf("the log has %d refusals, and the events are %+v", lines, events)
	}
}

func TestRTMPHasTheOriginsCertificateAndFollowsAReload(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	cert, key := certificate(t, "127.0.0.1")
	const next = "a+new/token=&more"
	tokenFile, source := write(t, "token", publishToken), saveClip(t, t.TempDir(), "clip", time.Second, 1e6)
	s := &studio{host: loopback(t), daemon: loopback(t).origin(t.TempDir(), "--tls-cert", cert, "--tls-key", key,
		"--record", t.TempDir(), "--publish-token-file", tokenFile, "--rtmp", "127.0.0.1:0", "--srt", "127.0.0.1:0")}
	publishes := func(protocol, token string) bool {
		return s.host.ffmpeg(source, s.target(protocol, "talk", token)...).wait() == 0
	}
	if !publishes("rtmps", publishToken) || publishes("rtmp", publishToken) || !strings.Contains(s.stderr.String(), "rtmps://") {
		t.Errorf("only RTMPS should work:\n%s", s.stderr.String())
	}
	check(t, os.WriteFile(tokenFile, []byte(next), 0o600))
	s.signal(syscall.SIGHUP)
	await(t, "the new token works as it is typed", func() bool { return publishes("rtmps", next) })
	if publishes("rtmps", publishToken) || publishes("srt", publishToken) {
		t.Error("the old token still works")
	}
}

func TestTheOperatorIsWarnedOfWhatBrowsersCannotPlay(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	source := sourceOf(t, rough.Clip{Seconds: 7})
	cases := map[string]struct{ protocol, options, format, warning string }{
		"MPEG-2": {"srt", "-c:v mpeg2video -c:a mp2", "MPEG-2 160x96, MP2", "cannot play MPEG-2 video"},
		"4:4:4":  {"rtmp", "-c:v libx264 -pix_fmt yuv444p -g 25 -c:a libmp3lame -ar 44100", "H.264 160x96, MP3", "yuv420p"},
		"HEVC":   {"srt", "-c:v libx265 -preset ultrafast -tune zerolatency -an", "HEVC 160x96, no sound", "cannot play HEVC"},
		"sparse": {"rtmp", "-c:v libx264 -tune zerolatency -g 999 -sc_threshold 0", "H.264 160x96, AAC", "keyframes are far apart"},
	}
	together(t, suite.Keys(t, cases), func(t *testing.T, name string) {
		s, c := newEncoderStudio(t), cases[name]
		s.host.ffmpeg(source, append(strings.Fields(c.options), s.target(c.protocol, "talk", publishToken)...)...).succeeds()
		status := s.host.command("patchcast", "status", s.url()).start().succeeds().stdout.String()
		for _, said := range []string{s.stderr.String(), status} {
			if !strings.Contains(said, c.format) || !strings.Contains(said, c.warning) {
				t.Errorf("%q or %q is not in:\n%s", c.format, c.warning, said)
			}
		}
	})
}
