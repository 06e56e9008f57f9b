package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
)

// stored tells where a Download went.
type stored struct {
	File  string `json:"file"`
	Bytes int    `json:"bytes"`
}

func (r *report) toStdout() bool { return r.output == "-" || r.Remote && r.output == "" }

// checkOutput refuses a place for a Download before the work of making it is done.
func (r *report) checkOutput() error {
	switch {
	case r.Remote && (!r.toStdout() || r.Size != nil):
		return errors.New("over SSH a file goes to standard output: give this command to ssh itself, without -t or --output, and add >FILE")
	case !r.toStdout():
		if _, err := os.Lstat(r.output); err == nil {
			return failure{cannotStore(r.output, fs.ErrExist)}
		}
	case r.Size != nil:
		return errors.New("this file is not for a terminal: add >FILE, or name a file with --output")
	case r.JSON:
		return errors.New("standard output cannot hold both the file and JSON: leave out --json")
	}
	return nil
}

func (r *report) store(download admin.Download, result admin.Result) error {
	name, contents := download.File()
	if r.toStdout() {
		if _, err := r.Stdout.Write(contents); err != nil {
			return err
		}
		return plain.Print(r.Stderr, textOf(result))
	}
	name = cmp.Or(r.output, filepath.Base(name)) // a server chooses no folder
	if err := writeNew(name, contents); err != nil {
		return cannotStore(name, err)
	}
	if r.JSON {
		return r.PrintJSON(stored{name, len(contents)})
	}
	return plain.Print(r.Stdout, fmt.Sprintf("Stored %s (%s).\n%s", plain.Line(name), vldb.FormatSize(uint64(len(contents))), textOf(result)))
}

// writeNew makes a file that only its owner can read, or leaves none.
func writeNew(name string, contents []byte) error {
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(contents)
	if err = cmp.Or(err, f.Close()); err != nil {
		_ = os.Remove(name) // the first error is the one to tell
	}
	return err
}

func cannotStore(name string, err error) error {
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		err = cause.Err
	}
	return fmt.Errorf("cannot store %q: %w: name another file with --output", name, err)
}
