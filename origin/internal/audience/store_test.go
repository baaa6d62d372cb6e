package audience

import (
	"log/slog"
	"os"
	"testing"
)

func TestAFileThatCannotBeReadIsNotTakenForDamaged(t *testing.T) {
	path := t.TempDir() // reading a folder fails even for root
	if _, err := Open(path, slog.New(slog.DiscardHandler)); err == nil {
		t.Error("the book begins anew")
	}
	if _, err := os.Stat(path); err != nil {
		t.Error(err)
	}
}
