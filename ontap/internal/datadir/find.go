package datadir

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Service is the folder of the installed service.
const Service = "/var/lib/sheaf"

// Find returns the first folder that a server has used or that may not be looked into, or else the first.
// One whose server is stopped counts, so that its commands never go to another.
func Find(dirs ...string) string {
	for _, dir := range dirs {
		if _, err := os.Lstat(filepath.Join(dir, formatName)); err == nil || errors.Is(err, fs.ErrPermission) {
			return dir
		}
	}
	return dirs[0]
}
