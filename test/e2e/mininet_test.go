//go:build linux

package e2e

import (
	"encoding/json"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"patchcast/internal/suite"
)

// processesWith returns the number of processes whose environment contains text.
func processesWith(text string) (count int) {
	paths, _ := filepath.Glob("/proc/[0-9]*/environ")
	for _, path := range paths {
		// The error is ignored, because a process may exit during the scan.
		if environment, _ := os.ReadFile(path); strings.Contains(string(environment), text) {
			count++
		}
	}
	return count
}

func TestKillingTheMininetExperimentLeavesNothingRunning(t *testing.T) {
	t.Parallel()
	need(t, "mnexec")
	newHost(t) // skips the test unless it runs as root
	signals := map[string]syscall.Signal{"KILL": syscall.SIGKILL, "TERM": syscall.SIGTERM}
	together(t, suite.Cases(t, "KILL", "TERM"), func(t *testing.T, name string) {
		out := t.TempDir()
		mark := "TMPDIR=" + t.TempDir() // the experiment gives its processes a folder within that
		script := &process{t: t, cmd: loopback(t).exec("../../scripts/mininet/experiment.py", "--bin", bin, "--out", out, "--sites", "2")}
		script.cmd.Env = append(os.Environ(), mark)
		script.cmd.Stderr = &script.stderr
		script.start()
		await(t, "the daemons run", func() bool {
			log, _ := os.ReadFile(filepath.Join(out, "logs/plain-0/p2.log"))
			return strings.Contains(string(log), "is ready")
		})
		if running := processesWith(mark); running < 5 {
			t.Fatalf("only %d processes are seen", running)
		}
		script.signal(signals[name])
		await(t, "all have ended", func() bool { return processesWith(mark) == 0 })
	})
}

// experiment runs the Mininet experiment, and returns its exit code and what it has said.
func experiment(t *testing.T, args ...string) (code int, said string) {
	need(t, "mnexec", "nft")
	newHost(t) // skips the test unless it runs as root
	script := &process{t: t, cmd: loopback(t).exec("../../scripts/mininet/experiment.py", append(args, "--bin", bin)...)}
	script.cmd.Stderr = &script.stderr
	return script.start().wait(), script.stderr.String()
}

func TestAnExperimentWithAGraphAndALogCanBeRepeated(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	type row struct {
		Scheme       string
		Seed, Intact int
		Span         float64 `json:"span_seconds"`
		Bytes        float64 `json:"measured_bytes"`
	}
	out := t.TempDir()
	run := func(args ...string) (rows []row) {
		if code, said := experiment(t, append(args, "--out", out)...); code != 0 {
			t.Fatal(said)
		}
		check(t, json.Unmarshal(read(t, filepath.Join(out, "results.json")), &rows))
		return rows
	}
	log := write(t, "log.csv", "time;site;video\r\n0;Farm;talks/día 1\r\n0,2;library;talks/día 1\r\n0,4;library;talks/día 1\r\n")
	first := run("--topology", "../../scripts/mininet/campus.json", "--log", log, "--length", "4", "--bitrate", "0.5",
		"--schemes", "dynamic", "--cache", "0", "--threshold", "2", "--repeat", "2")
	if len(first) != 4 || first[3].Seed != 2 || first[3].Intact != 3 || first[0].Span != first[1].Span || first[1].Bytes > 0.8*first[0].Bytes {
		t.Errorf("%+v", first)
	}
	if links := string(read(t, filepath.Join(out, "links.csv"))); !strings.Contains(links, "dynamic,0.0,2,halls,farm,") {
		t.Errorf("the links are:\n%s", links)
	}

	check(t, os.Remove(log))
	again := run("--rerun", filepath.Join(out, "run.json"), "--repeat", "1", "--fail", "south--halls", "--fail-at", "1", "--fail-for", "1")
	if len(again) != 2 || again[1].Intact != 3 || again[1].Span != first[1].Span || again[1].Bytes <= first[1].Bytes {
		t.Errorf("%+v, and with a link that fails %+v", first, again)
	}
	read(t, filepath.Join(out, "earlier-1", "results.json"))
}

func TestAWarmedUpExperimentMeasuresOneRoundBesideNginx(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	need(t, "nginx")
	out := t.TempDir()
	flags := "--sites 2 --videos 3 --length 6 --bitrate 0.5 --viewers 40 --demand 120 --schemes nginx,merge --cache 0 --out " + out
	if code, said := experiment(t, strings.Fields(flags)...); code != 0 {
		t.Fatal(said)
	}
	var rows []struct {
		Scheme    string
		Intact    int
		Span      float64 `json:"span_seconds"`
		WarmUp    float64 `json:"warm_up_seconds"`
		Measured  float64 `json:"measured_bytes"`
		Predicted float64 `json:"predicted_bytes"`
	}
	check(t, json.Unmarshal(read(t, filepath.Join(out, "results.json")), &rows))
	for _, r := range rows {
		if off := r.Measured/r.Predicted - 1; len(rows) != 3 || r.Intact < 38 || r.Span != rows[0].Span || r.WarmUp < 19 || math.Abs(off) > 0.15 {
			t.Errorf("%+v", r)
		}
	}
}

func TestAnExperimentRefusesWhatDoesNotFitItsGraph(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	const campus = "--topology ../../scripts/mininet/campus.json "
	for flags, want := range map[string]string{
		"--topology " + write(t, "apart.json", `{"nodes": [{"id": 1}, {"id": 2}]}`): "it is disconnected",
		campus + "--origin-at mars":   `no node "mars"`,
		campus + "--idle 5":           "less than the 5 sites",
		campus + "--fail north--farm": `'north--farm' is not`,
		campus + "--log " + write(t, "log.csv", "0,north,../v\n1,north,v"): "no part of an id",
	} {
		out := filepath.Join(t.TempDir(), "out")
		code, said := experiment(t, append(strings.Fields(flags), "--out", out)...)
		if _, err := os.Stat(out); code != 1 || !strings.Contains(said, want) || strings.Count(said, "\n") != 1 || err == nil {
			t.Errorf("%s gives %d: %s", flags, code, said)
		}
	}
}

func TestTheExampleOfAMininetScriptRuns(t *testing.T) {
	suite.FullOnly(t)
	t.Parallel()
	need(t, "mnexec")
	script := &process{t: t, cmd: newHost(t).exec("/usr/bin/python3", "-B", "../../scripts/mininet/example.py")}
	script.cmd.Env = append(os.Environ(), "PATH="+bin+":"+os.Getenv("PATH"))
	script.cmd.Stdout, script.cmd.Stderr = &script.stdout, &script.stderr
	if said := script.start().succeeds().stdout.String(); !regexp.MustCompile(`^10 viewers got every byte, and \d{7,} `).MatchString(said) {
		t.Errorf("it says: %s", said)
	}
}
