package sim

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb/route"
)

// overtake runs a call whose nth question to the home is answered late. Meanwhile the second stripe's
// member logs a change, which it cannot report for a second. The near node has that stripe cached.
func (s *caching) overtake(nth int, call, change func()) {
	holder := s.holder(StripeWidth)
	s.Outside.Sleep(2 * time.Second)
	for range 4 {
		s.warm(s.near, cf.Call{})
	}
	s.Network.HoldReply = func(caller cf.NodeID, service cf.Service) time.Duration {
		if caller != holder.ID || service != cf.ServiceStripes {
			return 0
		}
		if nth--; nth != 0 {
			return 0
		}
		s.Outside.Go(change)
		s.Outside.Go(func() {
			s.Outside.Sleep(100 * time.Millisecond)
			s.Network.Cut(holder.ID, s.home.ID)
			s.Outside.Sleep(time.Second)
			s.Network.Heal()
		})
		return 200 * time.Millisecond
	}
	call()
	s.expect(nth <= 0, "the two did not cross")
}

func (s *caching) readAt(file cf.FileID, offset uint64) []byte {
	s.reader.Prefer(s.near)
	data, _, err := s.reader.Read(file, offset, cf.BlockSize)
	s.Must(err)
	return data
}

func TestTokensAreRecalledBeforeASeekShowsAHole(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		s.overtake(1, func() {
			hole, err := s.NewClient(3).seek(s.file, StripeWidth, false)
			s.expect(err == nil && hole == StripeWidth, "the first hole is at %d: %v", hole, err)
		}, func() { _ = s.writer.deallocate(s.file, StripeWidth, cf.BlockSize) })
		s.expect(bytes.Count(s.readAt(s.file, StripeWidth), []byte{0}) == cf.BlockSize, "a hole that was shown reads as data")
	})
}

func TestTokensAreRecalledBeforeACloneShowsAWrite(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		target := s.file
		for i := 0; s.Volume().Home(target.Inode).Copies[0] != s.holder(StripeWidth).ID; i++ {
			dir, err := s.writer.Change(&cf.Create{Dir: cf.Root, Name: fmt.Append(nil, i), Type: cf.Directory})
			s.Must(err)
			file, err := s.writer.Change(&cf.Create{Dir: dir.File.After.ID, Name: []byte("clone"), Type: cf.Regular})
			s.Must(err)
			target = file.File.After.ID
		}
		written := s.Pattern(cf.BlockSize)
		s.overtake(2, func() { // the first question is that of a seek
			cl := s.NewClient(3)
			_, err := cl.copyFrom(cl, s.file, StripeWidth, target, 0, route.Copying{Clone: true, Length: cf.BlockSize})
			s.Must(err)
		}, func() { _, _ = s.writer.Write(s.file, StripeWidth, written) })
		s.expect(bytes.Equal(s.readAt(target, 0), written), "the clone lacks the write")
		s.expect(bytes.Equal(s.readAt(s.file, StripeWidth), written), "the original is older than its clone")
	})
}

func TestTokensAreNotTakenAgainByANodeThatStops(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		s.warm(s.near, cf.Call{})
		s.On(s.near, time.Second, func(l *Life) { l.Cache.Resign() })
		s.answersAt(s.near, cf.Call{}) // it serves until it has handed over its members
		s.Kill(s.near)
		s.writer.LongestWait = 0
		s.chmod(s.writer, s.file, 0o123)
		s.expect(s.writer.LongestWait < 100*time.Millisecond, "a change waited %v for a node that had stopped", s.writer.LongestWait)
	})
}
