//go:build linux

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestFlagsComeFromTheLineThenTheEnvironmentThenAFile(t *testing.T) {
	t.Parallel()
	config := write(t, "tool.toml", "\ufeff# tried first\r\nvideos = 2\r\nproxies = '3'\r\nscheme = \"unicast\"\r\ncp = 0.0\r\njson = true\r\nmake_library = 'unused'\r\n")
	p := loopback(t).command("patchcast", "plan", "--config", config, "--scheme", "merge")
	p.cmd.Env = append(p.cmd.Env, "PATCHCAST_VIDEOS=1", "PATCHCAST_SCHEME=baseline", "PATCHCAST_DEMAND=")
	if out := p.start().succeeds().stdout.String(); !strings.Contains(out, `"scheme":"merge","plain_unicast_cost":18000,`) || strings.Contains(out, "video2") {
		t.Error(out)
	}

	for text, want := range map[string]string{
		"videos =\u00a0'x'":            `line 1: the character U+00A0`,
		"videos = “x”":                 `line 1: the character U+201C '“'`,
		"\nvidoes = 'x'":               `line 2: "vidoes" is no setting: the nearest is "videos"`,
		"videos = 'x'\nreplan = 5":     `line 2: "5" is not a length of time`,
		"videos = 'x'\nopen = 'oui'":   `line 2: `,
		"[origin]\nvideos = 'x'":       `line 1: "origin" must be one value`,
		`videos = "C:\Videos"`:         `'single quotes'`,
		"tls-key = 'a'\ntls_key = 'b'": `is set twice`,
	} {
		p := loopback(t).command("origin", "--config", write(t, "origin.toml", text)).start()
		if p.wait() == 0 || !strings.Contains(p.stderr.String(), want) {
			t.Errorf("%q: %s", text, &p.stderr)
		}
	}
	for _, name := range []string{"origin", "proxy", "client", "patchcast"} {
		if out := loopback(t).command(name, "--version").start().succeeds().stdout.String(); !strings.HasPrefix(out, name+" ") || len(out) < len(name)+4 {
			t.Errorf("the version is %q", out)
		}
	}
}

func TestAPathMayBeginAtHome(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	check(t, os.WriteFile(filepath.Join(home, "tool.toml"), []byte("make-library = '~/library'\nvideos = 1\nlength = '1s'"), 0o644))
	check(t, os.WriteFile(filepath.Join(home, "log.csv"), []byte("0,a,v\n60,a,v\n"), 0o644))
	for _, args := range [][]string{{"load", "--config=~/tool.toml"}, {"plan", "--log=~/log.csv"}} {
		p := loopback(t).command("patchcast", args...)
		p.cmd.Dir, p.cmd.Env = t.TempDir(), append(p.cmd.Env, "HOME="+home)
		p.start().succeeds()
	}
	if made, _ := filepath.Glob(filepath.Join(home, "library", "*.ts")); len(made) != 1 {
		t.Errorf("the library at home has %v", made)
	}
}

func TestTheSampleConfigurationAndTheStatus(t *testing.T) {
	t.Parallel()
	need(t, "promtool")
	h, library := loopback(t), t.TempDir()
	file := saveClip(t, library, "v", 3*time.Second, 1e6)
	sample := func(name string) string {
		text := string(read(t, filepath.Join("../../packaging", name+".toml")))
		every := h.command(name, "--config", write(t, name+".toml", strings.NewReplacer("\n# ", "\n# ", "\n#", "\n").Replace(text)))
		if every.start().wait(); !strings.Contains(every.stderr.String(), "token-file: open /etc/patchcast") {
			t.Errorf("with every line of the sample: %s", &every.stderr)
		}
		return filepath.Join("../../packaging", name+".toml")
	}
	origin := h.origin(library, "--config", sample("origin"))
	proxy := h.proxy(origin.url(), "--config", sample("proxy"))
	h.play(proxy.url(), "v", "--config", "../../packaging/client.toml").got(file)

	for d, want := range map[*daemon]string{origin: "SITE", proxy: "the 375 kB that plain unicast"} {
		if out := h.command("patchcast", "status", d.url()).start().succeeds().stdout.String(); !strings.Contains(out, want) {
			t.Error(out)
		}
		promtool := h.exec("promtool", "check", "metrics")
		metrics := h.metrics(d)
		for _, name := range []string{"go_goroutines", "process_open_fds", "patchcast_go_goroutines"} {
			if !strings.Contains(metrics, "\n"+name+" ") {
				t.Errorf("there is no metric %s", name)
			}
		}
		promtool.Stdin = strings.NewReader(metrics)
		if out, err := promtool.CombinedOutput(); err != nil {
			t.Errorf("%v: %s", err, out)
		}
	}
}

func TestNamesMayBeInAnyCaseAndADaemonsFoldersDoNotBreakAPlan(t *testing.T) {
	t.Parallel()
	plan := exec.Command(filepath.Join(bin, "patchcast"), "plan", "--scheme", "MERGE", "--solver", "Auto", "--proxies", "2", "--json")
	plan.Env = append(os.Environ(), "PATCHCAST_VIDEOS=/srv/videos", "PATCHCAST_CACHE=./cache")
	if said, err := plan.CombinedOutput(); err != nil || !strings.Contains(string(said), `"lower_bound"`) {
		t.Errorf("%v: %.200s", err, said)
	}
}

func TestAFlagThatIsWrongInItselfExitsWithTwo(t *testing.T) {
	t.Parallel()
	for _, line := range []string{
		"origin --videos . --ttl 0", "origin --videos . --burst 49", "origin --videos . --scheme fast",
		"origin --videos . --beta 0", "origin --videos . --replan 1ms", "patchcast plan --scheme fast",
		"origin --videos . --listen 8400", "origin --videos . HERE --groups 10.0.0.0/8", "origin --videos . HERE --state .",
		"origin --videos . HERE --exclude [", "origin --videos . HERE --live x", "origin --videos . HERE --front-ends x",
		"PROXY --fill-rate 0", "PROXY --wan-rate 0", "PROXY --wan-rate 10", "PROXY --frame-ancestors ;",
		"PROXY --standby-origin ftp://x", "PROXY --standby-origin 127.0.0.1:1",
		"client play v -o a --player b", "client list --proxy ftp://x", "client play v --proxy 127.0.0.1:1 --serve 8",
		"patchcast plan --demand -5", "patchcast plan --solver x", "patchcast load --zipf 9", "patchcast link v --expires 0s",
	} {
		line = strings.Replace(line, "PROXY", "proxy --origin 127.0.0.1:1 --cache c --cache-size 0 HERE", 1)
		words := strings.Fields(strings.Replace(line, "HERE", "--listen 127.0.0.1:0", 1))
		command := exec.Command(filepath.Join(bin, words[0]), words[1:]...)
		command.Dir = t.TempDir()
		if said, _ := command.CombinedOutput(); command.ProcessState.ExitCode() != 2 {
			t.Errorf("%s: %v: %s", line, command.ProcessState, said)
		}
	}
}

func TestTheToolsReadTheClientsConfiguration(t *testing.T) {
	t.Parallel()
	// The doctor joins a multicast group on every interface, so this test runs in a network namespace.
	h, home, token := newHost(t), t.TempDir(), write(t, "token", "sesame")
	proxy := h.daemon("proxy", "--origin", h.origin(t.TempDir()).url(), "--cache", t.TempDir(), "--cache-size", "0",
		"--name", "annex", "--open=false", "--token-file", token)
	check(t, os.Mkdir(filepath.Join(home, "patchcast"), 0o755))
	settings := fmt.Sprintf("proxy = %q\ntoken-file = %q\nplayer = 'mpv --fs'", proxy.url(), token)
	check(t, os.WriteFile(filepath.Join(home, "patchcast", "client.toml"), []byte(settings), 0o644))
	for tool, want := range map[string]string{"status": "proxy annex", "doctor": "multicast"} {
		p := h.command("patchcast", tool)
		p.cmd.Env = append(p.cmd.Env, "XDG_CONFIG_HOME="+home)
		if p.start().wait(); !strings.Contains(p.stdout.String(), want) {
			t.Errorf("%s: %s%s", tool, &p.stdout, &p.stderr)
		}
	}
	for url, wantsToken := range map[string]bool{proxy.url() + "/": false, proxy.at("localhost"): true} {
		p := h.command("patchcast", "status", url)
		p.cmd.Env = append(p.cmd.Env, "XDG_CONFIG_HOME="+home)
		if p.start().wait(); strings.Contains(p.stderr.String(), "wants a token") != wantsToken {
			t.Errorf("%s: %s", url, &p.stderr)
		}
	}

	// The proxy's token is not for an origin, and its name in the file does not contradict --origin.
	guarded := h.origin(t.TempDir(), "--open=false", "--token-file", token)
	for _, tool := range []string{"report", "link"} {
		p := h.command("patchcast", tool, "v", "--origin", guarded.url())
		p.cmd.Env = append(p.cmd.Env, "XDG_CONFIG_HOME="+home)
		p.fails("wants a token")
	}

	check(t, os.WriteFile(filepath.Join(home, "patchcast", "client.toml"), []byte("proxy = "), 0o644))
	unnamed, named := h.command("patchcast", "status"), h.command("patchcast", "status", proxy.url(), "--token-file", token)
	unnamed.cmd.Env = append(unnamed.cmd.Env, "XDG_CONFIG_HOME="+home)
	named.cmd.Env = unnamed.cmd.Env
	unnamed.fails("client.toml")
	named.start().succeeds()
}

func TestAPasswordInAMistakenCommandIsNotPrinted(t *testing.T) {
	t.Parallel()
	for _, line := range []string{
		"client list http://me:hunter2@127.0.0.1:1",
		"client list --proxy http://127.0.0.1:1/hunter2@127.0.0.1:1",
		"client list --proxy http://me:a/hunter2@127.0.0.1:1",
		"client list --ca-file x --proxi=http://me:hunter2@127.0.0.1:1",
		"proxy --origin 127.0.0.1:1 --standby-origin 127.0.0.1:2 me:hunter2@127.0.0.1:3",
	} {
		words := strings.Fields(line)
		p := loopback(t).command(words[0], words[1:]...).start()
		if p.wait() != 2 || strings.Contains(p.stderr.String(), "hunter2") {
			t.Errorf("%s: exit code %d: %s", line, p.wait(), &p.stderr)
		}
	}
}

func TestBashCompletesAnIDOfAnyKind(t *testing.T) {
	t.Parallel()
	need(t, "bash", "script")
	h, library := loopback(t), t.TempDir()
	typed := map[string]string{
		"my talk":       `my\ t`,
		"my film":       `"my f`,
		"my song's end": `'my s`,
		"q3: a=b (new)": `q3:\ a=`,
		"$(touch x)!":   `\$`,
		"über alles":    `üb`,
	}
	for id := range typed {
		saveClip(t, library, id, time.Second, 1e6)
	}
	url := h.proxy(h.origin(library).url()).url()
	// Tab makes bash call the real client to complete the word. Ctrl-A then puts printf at the start of the line, to
	// show how bash splits the completed line into arguments.
	keys := "source <(client completion bash)\n"
	for _, start := range typed {
		keys += "client --proxy=" + url + " play " + start + "\t\x01printf '[%s]' \n"
	}
	shell := h.exec("script", "-qec", "bash --norc -i", os.DevNull)
	shell.Env = []string{"PATH=" + bin + ":" + os.Getenv("PATH"), "HOME=" + t.TempDir(), "TERM=dumb", "LC_ALL=C.UTF-8"}
	shell.Dir, shell.Stdin = t.TempDir(), strings.NewReader(keys+"exit\n")
	said, err := shell.CombinedOutput()
	for id := range typed {
		if !strings.Contains(string(said), "[play]["+id+"]") {
			t.Errorf("%q is not completed (%v):\n%s", id, err, said)
		}
	}
}
