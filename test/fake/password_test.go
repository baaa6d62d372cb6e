package fake

import (
	"strings"
	"testing"

	"patchcast/client"
)

func TestAPasswordInAURLIsUsedAndNeverShown(t *testing.T) {
	inWorld(t, func(w *world) {
		const secret = "sesame"
		a := w.guardedSite()
		with := func(password string) func(*client.Config) {
			return func(c *client.Config) { c.Proxy = strings.Replace(c.Proxy, "//", "//me:"+password+"@", 1) }
		}
		viewing := a.play(client.Options{}, with(secret))
		if err := viewing.Wait(); err != nil || viewing.Report().MulticastBytes == 0 {
			w.Errorf("%+v: %v", viewing.Report(), err)
		}

		_, refused := a.client(with("wrong-"+secret)).Play(w.Context(), "v", client.Options{})
		_, malformed := client.New(client.Config{Proxy: "http://me:" + secret + "/x@host:port"})
		_, likeAPath := client.New(client.Config{Proxy: "http://me:12/" + secret + "@host:8401"})
		_, aPath := client.New(client.Config{Proxy: "http://host:8401/tv@north"})
		w.check(aPath)
		for _, err := range []error{refused, malformed, likeAPath} {
			if err == nil || strings.Contains(err.Error(), secret) {
				w.Errorf("the error is %v", err)
			}
		}
		if w.logged(secret) > 0 {
			w.Error("the password is in a log")
		}
	})
}
