package daemon

import (
	"encoding/json"
	"net/http"
	"strings"

	"patchcast/internal/wire"
)

// Refuse sends an error response. The body is JSON, or a page if a person has opened the URL in a browser.
func Refuse(w http.ResponseWriter, r *http.Request, status int, err error) {
	switch status {
	case http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
		w.Header().Add("WWW-Authenticate", `Basic realm="Patchcast: the token is the password"`)
	}
	if IsNavigation(r) {
		explain(status, err).Send(w, status)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	// The write fails only if the caller has gone.
	_ = json.NewEncoder(w).Encode(wire.Error{Message: err.Error(), Full: wire.IsFull(err)})
}

// IsNavigation reports whether r is for a browser's window. Some HTTP libraries accept text/html too, and their callers
// rely on JSON, so other routes than the pages also need a header that only a browser sends.
func IsNavigation(r *http.Request) bool {
	isPage := r.URL.Path == "/" || r.URL.Path == "/report" || strings.HasPrefix(r.URL.Path, PageRoute)
	return strings.Contains(r.Header.Get("Accept"), "text/html") &&
		(isPage || r.Header.Get("Upgrade-Insecure-Requests") != "")
}

// explain puts an error in plain words. A server's failure may name internal addresses, so its text is left out.
func explain(status int, err error) Notice {
	text := err.Error()
	text = strings.ToUpper(text[:min(1, len(text))]) + text[min(1, len(text)):] + "."
	switch {
	case status == http.StatusUnauthorized:
		return Notice{
			Title: "Please sign in",
			Text: "This page needs a password, which whoever runs Patchcast here can give you. " +
				"Reload the page to be asked for it. Any user name will do.",
		}
	case status == http.StatusForbidden:
		return Notice{Title: "This link does not work", Text: text}
	case status == http.StatusGone:
		return Notice{Title: "This video is no longer offered", Text: text}
	case status == http.StatusNotFound:
		return Notice{Title: "There is nothing here", Text: "Check the address, or ask for the link again."}
	case status < http.StatusInternalServerError:
		return Notice{Title: "This page cannot be shown", Text: text}
	}
	return Notice{
		Title:   "Patchcast is not ready",
		Text:    "The server is starting, is busy, or cannot reach its videos. This page will try again by itself.",
		Retries: true,
	}
}
