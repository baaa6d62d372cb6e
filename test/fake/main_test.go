package fake

import (
	"flag"
	"runtime/debug"
	"testing"
)

func TestMain(m *testing.M) {
	// The tests wait for nothing but the CPU, and make much garbage. So they trade memory for time.
	debug.SetGCPercent(400)
	debug.SetMemoryLimit(2 << 30)
	// Under a fake clock a second thread mostly spins, and test/e2e needs the core. The command line has the last word.
	_ = flag.Set("test.cpu", "1")
	m.Run()
}
