//go:build linux

package e2e

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"patchcast/internal/suite/rough"
)

var obsFlag = flag.Bool("obs", false, "publish with OBS Studio, which looks for updates, so run it under unshare --net")

// pressButtons is a script for OBS. It presses Start Streaming, Stop Streaming, and Start Streaming again.
const pressButtons = `
local ticks = 0
obslua.timer_add(function()
	ticks = ticks + 1
	if ticks == 3 or ticks == 25 then obslua.obs_frontend_streaming_start() end
	if ticks == 19 then obslua.obs_frontend_streaming_stop() end
end, 1000)
`

// startOBS starts OBS with its default output settings, but for a small picture, and with a clip as its scene.
func (h *host) startOBS(t *testing.T, server, key string) *process {
	home := t.TempDir()
	for name, text := range map[string]string{
		"global.ini":                    "[General]\nFirstRun=true\nLastVersion=486539264\nConfirmOnExit=false\n[Basic]\nProfile=p\nProfileDir=p\nSceneCollection=s\nSceneCollectionFile=s\n[BasicWindow]\nPreviewEnabled=false\n",
		"basic/profiles/p/basic.ini":    "[General]\nName=p\n[Video]\nBaseCX=320\nBaseCY=180\nOutputCX=320\nOutputCY=180\n",
		"basic/profiles/p/service.json": fmt.Sprintf(`{"type": "rtmp_custom", "settings": {"server": %q, "key": %q}}`, server, key),
		"basic/scenes/s.json": fmt.Sprintf(`{"name": "s", "current_scene": "scene", "current_program_scene": "scene", "sources": [
			{"id": "ffmpeg_source", "name": "clip", "settings": {"local_file": %q, "looping": true}},
			{"id": "scene", "name": "scene", "settings": {"items": [{"name": "clip", "visible": true, "scale": {"x": 2, "y": 2}}]}}],
			"modules": {"scripts-tool": [{"path": %q, "settings": {}}]}}`,
			sourceOf(t, rough.Clip{Seconds: 10}), write(t, "buttons.lua", pressButtons)),
	} {
		path := filepath.Join(home, "obs-studio", name)
		check(t, os.MkdirAll(filepath.Dir(path), 0o755))
		check(t, os.WriteFile(path, []byte(text), 0o644))
	}
	obs := &process{t: t, cmd: h.exec("xvfb-run", "-a", "obs", "--multi", "--disable-missing-files-check")}
	obs.cmd.Env = append(os.Environ(), "XDG_CONFIG_HOME="+home, "HOME="+home)
	obs.cmd.Stdout, obs.cmd.Stderr, obs.cmd.SysProcAttr = &obs.stderr, &obs.stderr, &syscall.SysProcAttr{Setpgid: true}
	obs.start()
	t.Cleanup(func() { _ = syscall.Kill(-obs.cmd.Process.Pid, syscall.SIGKILL) })
	return obs
}

func TestOBSIsStoppedAndStarted(t *testing.T) {
	if !*obsFlag {
		t.Skip("this runs only with -obs")
	}
	need(t, "obs", "xvfb-run", "mpv")
	for _, protocol := range []string{"rtmp", "srt"} {
		t.Run(protocol, func(t *testing.T) {
			s, b := newEncoderStudio(t), newBrowser(t)
			h, proxy := s.host, s.host.proxy(s.url())
			server, key := s.target(protocol, "talk", publishToken)[2], ""
			if protocol == "rtmp" {
				server, key = "rtmp://"+s.addressOf("RTMP")+"/live", "talk?token="+publishToken
			}
			b.open(proxy.url() + "/watch/talk")
			mpv := h.command("client", "play", "talk", "--wait", "--proxy", proxy.url(), "--player", headlessMPV+" --length=22").start()
			h.startOBS(t, server, key)
			s.awaitRecorded(8)
			s.awaitRecorded(26)
			playsAt(t, b, 22)
			mpv.succeeds()
			if t.Log(s.stderr.String()); strings.Count(s.stderr.String(), "an event begins") != 1 || !strings.Contains(s.stderr.String(), "may come back") {
				t.Error("OBS has not left the event and come back to it")
			}
			parts, _ := filepath.Glob(filepath.Join(s.record, ".live", "*.ts"))
			h.cutsAnywhere(write(t, "recording.ts", string(read(t, parts[0]))), 26, 40)
		})
	}
}
