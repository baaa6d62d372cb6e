package daemon

import (
	_ "embed" // for the page
	"html/template"
	"net/http"
)

var (
	//go:embed notice.html
	noticeMarkup string
	noticePage   = template.Must(template.New("").Parse(noticeMarkup))
)

// Notice is a page that a person gets in place of the one that they have asked for.
type Notice struct {
	Title, Text string
	Retries     bool // the page reloads itself
	Choices     []Choice
}

// Choice is a link on a Notice.
type Choice struct{ Name, Link string }

// Send sends the page as a response.
func (n Notice) Send(w http.ResponseWriter, status int) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = noticePage.Execute(w, n) // fails only if the caller has disconnected
}
