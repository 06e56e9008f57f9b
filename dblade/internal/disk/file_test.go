package disk

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"
)

func TestFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "disk")
	if _, err := OpenFile(path, true, false); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("a missing disk gave %v", err)
	}
	f, err := OpenFile(path, true, true)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := OpenFile(path, true, true); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("a second open gave %v", err)
	}
	one, two, all := Buffer(1), Buffer(2), Buffer(3)
	one[0], two[len(two)-1] = 1, 2
	if err := errors.Join(f.Grow(10), f.Write(7, one, two), f.Flush(), f.Close()); err != nil {
		t.Fatal(err)
	}

	if f, err = OpenFile(path, false, false); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = f.Close() }()
	if err := f.Read(7, all); err != nil || !bytes.Equal(all, append(one, two...)) {
		t.Errorf("wrong data (error %v)", err)
	}
	if err := f.Read(8, all); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("a read past the end gave %v", err)
	}
	if f.Blocks() != 10 || f.Room() != 0 {
		t.Errorf("a fixed disk has %d blocks and room for %d", f.Blocks(), f.Room())
	}
}

func TestTransferResumesAfterAShortCall(t *testing.T) {
	var got []byte
	short := func(_ int, buffers [][]byte, offset int64) (int, error) {
		if offset != BlockSize+int64(len(got)) {
			t.Errorf("a call starts at %d", offset)
		}
		rest := bytes.Join(buffers, nil)
		got = append(got, rest[:min(3, len(rest))]...)
		return min(3, len(rest)), nil
	}
	if err := transfer(short, 0, 1, [][]byte{[]byte("ab"), []byte("cdefg"), []byte("hij")}); err != nil || string(got) != "abcdefghij" {
		t.Errorf("got %q, %v", got, err)
	}
}
