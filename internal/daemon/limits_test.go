package daemon

import (
	"fmt"
	"strings"
	"testing"
)

func TestAPanicOnItsOwnStackComesBackToTheCaller(t *testing.T) {
	ran := false
	if onOwnStack(func() { ran = true }); !ran {
		t.Error("it has returned before the function has")
	}
	defer func() {
		if said := fmt.Sprint(recover()); !strings.Contains(said, "broken") || !strings.Contains(said, "limits_test.go") {
			t.Errorf("the panic does not say what and where: %s", said)
		}
	}()
	onOwnStack(func() { panic("broken") })
}
