package admin

import (
	"archive/tar"
	"bytes"
	"cmp"
	"compress/gzip"
	"fmt"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/value"
)

// maxArchive is the size from which an archive takes no more files.
const maxArchive = 16 << 20

// archive is a tar.gz of one folder, in memory.
type archive struct {
	folder string
	time   time.Time
	packed bytes.Buffer
	gzip   *gzip.Writer
	tar    *tar.Writer
}

func newArchive(folder string, at time.Time) *archive {
	a := &archive{folder: folder, time: at.Truncate(time.Second)}
	a.gzip = gzip.NewWriter(&a.packed)
	a.tar = tar.NewWriter(a.gzip)
	return a
}

func (a *archive) add(path string, contents []byte) error {
	if a.packed.Len() >= maxArchive {
		return fmt.Errorf("the archive has reached %s", value.Size(maxArchive))
	}
	return a.write(path, contents)
}

func (a *archive) write(path string, contents []byte) error {
	err := a.tar.WriteHeader(&tar.Header{Name: a.folder + "/" + path, Size: int64(len(contents)), Mode: 0o600, ModTime: a.time})
	if err == nil {
		_, err = a.tar.Write(contents)
	}
	return err
}

// end adds a last file, for which there is always room.
func (a *archive) end(path string, contents []byte) ([]byte, error) {
	err := cmp.Or(a.write(path, contents), a.tar.Close(), a.gzip.Close())
	return a.packed.Bytes(), err
}
