//go:build !windows

package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"patchcast/internal/disk"
)

func loginItemPath() (string, error) {
	if runtime.GOOS == "darwin" {
		home, err := os.UserHomeDir()
		return filepath.Join(home, "Library", "LaunchAgents", "patchcast.client.plist"), err
	}
	config, err := os.UserConfigDir()
	return filepath.Join(config, "autostart", "patchcast-client.desktop"), err
}

func addLoginItem(command []string) (place string, err error) {
	if place, err = loginItemPath(); err != nil {
		return place, err
	}
	text := desktopEntry(command)
	if runtime.GOOS == "darwin" {
		text = launchAgent(command)
	}
	if err := os.MkdirAll(filepath.Dir(place), 0o755); err != nil {
		return place, err
	}
	return place, disk.Write(place, []byte(text))
}

func removeLoginItem() (place string, err error) {
	if place, err = loginItemPath(); err != nil {
		return place, err
	}
	return place, os.Remove(place)
}

// desktopEntry follows the Desktop Entry Specification, in which an argument is escaped twice: within its quotes, and
// as a part of a string.
func desktopEntry(command []string) string {
	escape := strings.NewReplacer(`"`, `\\"`, "`", "\\\\`", `$`, `\\$`, `\`, `\\\\`, "%", "%%", "\n", `\n`)
	var words []string
	for _, word := range command {
		words = append(words, `"`+escape.Replace(word)+`"`)
	}
	return "[Desktop Entry]\nType=Application\nName=Patchcast\nExec=" + strings.Join(words, " ") + "\n"
}

func launchAgent(command []string) string {
	var text strings.Builder
	text.WriteString(xml.Header + `<plist version="1.0"><dict>` + "\n" +
		"<key>Label</key><string>patchcast.client</string>\n<key>RunAtLoad</key><true/>\n" +
		"<key>ProgramArguments</key><array>\n")
	for _, word := range command {
		text.WriteString("<string>")
		_ = xml.EscapeText(&text, []byte(word)) // a Builder never fails
		text.WriteString("</string>\n")
	}
	return text.String() + "</array>\n</dict></plist>\n"
}
