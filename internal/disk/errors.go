package disk

import (
	"errors"
	"io/fs"
)

// IsUnreadable reports whether err comes from the file system, and so says nothing about what the file holds.
func IsUnreadable(err error) bool { return errors.As(err, new(*fs.PathError)) }

// MayPass reports whether err is a failure of the file system that can end by itself, such as a stale NFS handle.
func MayPass(err error) bool {
	return IsUnreadable(err) && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission)
}
