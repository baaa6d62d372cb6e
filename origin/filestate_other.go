//go:build !linux

package origin

import "io/fs"

func beingWritten(string) bool { return false }

func touched(fs.FileInfo) int64 { return 0 }
