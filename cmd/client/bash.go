package main

import (
	"context"
	"regexp"
	"strings"

	"github.com/alecthomas/kong"
)

// completeBash is complete for bash, which gives the line as it was typed. It replaces only the end of a word: what
// follows a colon, an equals sign or an open quote.
type completeBash struct {
	Args []string `arg:""` // the line up to the cursor, and that end
}

func (c *completeBash) Run(ctx context.Context, root *commands, line *kong.Context) error {
	typed, end := c.Args[0], c.Args[len(c.Args)-1]
	words, openQuote := shellWords(typed)
	kept, _ := shellWords(strings.TrimSuffix(typed, end))
	if len(words) < 2 || len(kept) != len(words) {
		return nil
	}
	var ends []string
	for _, choice := range completions(ctx, root, line, words[1:]) {
		ends = append(ends, shellQuoted(strings.TrimPrefix(choice, kept[len(kept)-1]), openQuote))
	}
	return printLines(ends)
}

// shellWords splits a line that may be unfinished. The last word is empty if it has not been begun.
func shellWords(line string) (words []string, openQuote rune) {
	var word strings.Builder
	escaped, begun := false, false
	for _, r := range line {
		isBlank := r == ' ' || r == '\t'
		switch {
		case escaped:
			if openQuote == '"' && !strings.ContainsRune("\"\\$`", r) {
				word.WriteRune('\\')
			}
			word.WriteRune(r)
			escaped = false
		case r == '\\' && openQuote != '\'':
			escaped = true
		case r == openQuote:
			openQuote = 0
		case openQuote == 0 && (r == '"' || r == '\''):
			openQuote = r
		case openQuote == 0 && isBlank:
			if begun {
				words = append(words, word.String())
			}
			word.Reset()
			begun = false
			continue
		default:
			word.WriteRune(r)
		}
		begun = true
	}
	return append(words, word.String()), openQuote
}

var (
	specialUnquoted = regexp.MustCompile(`[^\pL\pM\pN_./,+%-]`)
	specialQuoted   = regexp.MustCompile("[\"\\\\$`]")
)

// shellQuoted keeps text from meaning anything to the shell, after a quote that is open or after none.
func shellQuoted(text string, openQuote rune) string {
	switch openQuote {
	case '\'':
		return strings.ReplaceAll(text, "'", `'\''`)
	case '"':
		return strings.ReplaceAll(specialQuoted.ReplaceAllString(text, `\$0`), "!", `"\!"`)
	}
	return specialUnquoted.ReplaceAllString(text, `\$0`)
}
