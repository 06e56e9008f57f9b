package logbook

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sheafnas/sheaf/ontap/internal/datadir"
)

// segment is one file of a journal: a header, and then a record on each line.
type segment[R record] struct {
	number  int
	entries []entry[R]
	durable int    // the bytes at the start of the file that need no more writing
	pending []byte // what follows them. It is kept until a flush succeeds, since one that fails may drop it
}

func (s *segment[R]) size() int { return s.durable + len(s.pending) }

// header keeps a journal from fetching again what it has dropped.
type header struct {
	Origin string `json:"origin"`
	Before marks  `json:"before"`
}

func (j *journal[R]) fileName(number int) string { return fmt.Sprintf("%s-%06d.jsonl", j.name, number) }

func (j *journal[R]) path(number int) string { return filepath.Join(j.dir, j.fileName(number)) }

func openJournal[R record](dir, name string, bytes int, log *slog.Logger) *journal[R] {
	j := &journal[R]{dir: dir, name: name, segmentBytes: bytes / segments, marks: marks{}, news: make(chan struct{})}
	files, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Warn("a log cannot be read", "log", name, "error", err)
	}
	for _, f := range files {
		var number int
		if _, err := fmt.Sscanf(f.Name(), name+"-%d.jsonl", &number); err == nil && f.Name() == j.fileName(number) {
			j.segments = append(j.segments, &segment[R]{number: number})
		}
	}
	slices.SortFunc(j.segments, func(a, b *segment[R]) int { return cmp.Compare(a.number, b.number) })
	j.trim()
	for _, s := range j.segments {
		if err := j.load(s); err != nil {
			log.Warn("a part of a log is lost", "file", j.path(s.number), "reason", err)
			s.durable = j.segmentBytes // it is left as it was found
		}
	}
	j.origin = cmp.Or(j.origin, strings.ToLower(rand.Text()[:8]))
	if n := len(j.segments); n > 0 && j.segments[n-1].durable == 0 {
		j.segments[n-1].pending = lineOf(header{Origin: j.origin, Before: j.marks})
	}
	return j
}

// load passes over a last line that has no end, which a crash has torn. The next record takes its place.
func (j *journal[R]) load(s *segment[R]) error {
	f, err := os.Open(j.path(s.number))
	if err != nil {
		return err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, int64(2*j.segmentBytes)))
	s.durable = bytes.LastIndexByte(text, '\n') + 1
	damaged := 0
	for line := range bytes.Lines(text[:s.durable]) {
		var r R
		var h header
		switch {
		case json.Unmarshal(line, &r) == nil && positionOf(r.line()).stamp != 0:
			p := positionOf(r.line())
			s.entries = append(s.entries, entry[R]{p, len(line), r})
			j.marks.note(p)
		case json.Unmarshal(line, &h) == nil && h.Origin != "":
			j.origin = h.Origin
			for origin, stamp := range h.Before {
				j.marks.note(position{stamp, origin})
			}
		default:
			damaged++
		}
	}
	if err == nil && damaged > 0 {
		err = fmt.Errorf("%d of its lines are damaged", damaged)
	}
	return err
}

// store brings the files up to date, and with flush makes them durable.
func (j *journal[R]) store(flush bool) error {
	j.storing.Lock()
	defer j.storing.Unlock()
	j.mu.Lock()
	dropped, all := j.dropped, slices.Clone(j.segments)
	j.dropped = nil
	j.mu.Unlock()
	for _, number := range dropped {
		_ = os.Remove(j.path(number)) // the next start tries again
	}
	for _, s := range all {
		j.mu.Lock()
		offset, pending := s.durable, s.pending
		j.mu.Unlock()
		if len(pending) == 0 {
			continue
		}
		if err := j.write(s.number, offset, pending, flush); err != nil {
			return err
		}
		if flush {
			j.mu.Lock()
			s.durable, s.pending = offset+len(pending), bytes.Clone(s.pending[len(pending):])
			j.mu.Unlock()
		}
	}
	return nil
}

func (j *journal[R]) write(number, offset int, lines []byte, flush bool) error {
	if err := os.Mkdir(j.dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	f, err := os.OpenFile(j.path(number), os.O_WRONLY|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	end := int64(offset + len(lines))
	if info, err := f.Stat(); err == nil && info.Size() > end {
		_ = f.Truncate(end) // a torn line that stays is passed over again
	}
	// Where this works, the file can be filled after the disk is.
	_ = unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_KEEP_SIZE, 0, int64(j.segmentBytes))
	if _, err := f.WriteAt(lines, int64(offset)); err != nil || !flush {
		return err
	}
	if err := f.Sync(); err != nil || offset > 0 {
		return err
	}
	if err := datadir.SyncDir(j.dir); err != nil || number > 1 {
		return err
	}
	return datadir.SyncDir(filepath.Dir(j.dir))
}
