package vldb

import (
	"errors"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/sheafnas/sheaf/cf"
)

// grownVolume draws a volume that gained members in each epoch. Member i is on node i+1.
func grownVolume(t *rapid.T) *Volume {
	v := &Volume{ID: 7}
	var all []int
	var chunk uint64
	for range rapid.IntRange(1, 3).Draw(t, "epochs") {
		for range rapid.IntRange(1, 4).Draw(t, "new members") {
			n := len(all)
			all = append(all, n)
			v.Members = append(v.Members, Member{ID: cf.MemberOf(v.ID, uint32(n)), Copies: []cf.NodeID{cf.NodeID(n + 1)}})
		}
		width := uint64(MinStripeWidth) << rapid.IntRange(0, 14).Draw(t, "width")
		v.Rules = append(v.Rules, StripingRule{Width: width, Algorithm: RoundRobin, Members: rapid.Permutation(all).Draw(t, "order")})
		v.Allotments = append(v.Allotments, Allotment{FirstChunk: chunk, Members: slices.Clone(all)})
		chunk += rapid.Uint64Range(1, 20).Draw(t, "chunks")
	}
	return v
}

// file draws an inode, and an epoch in which its home had joined.
func file(t *rapid.T, v *Volume) (inode uint64, epoch uint32) {
	inode = rapid.Uint64Range(1, 100*cf.InodeChunk).Draw(t, "inode")
	var first uint32
	for i, a := range v.Allotments {
		if a.FirstChunk <= inode/cf.InodeChunk {
			first = uint32(i)
		}
	}
	return inode, rapid.Uint32Range(first, v.Epoch()).Draw(t, "epoch")
}

func mustLocate(t *rapid.T, v *Volume, inode, offset uint64, epoch uint32) Route {
	route, err := Locate(v, inode, offset, epoch)
	if err != nil {
		t.Fatal(err)
	}
	if route.Member.ID.Volume() != v.ID {
		t.Fatalf("%+v is not a member of the volume and its node", route)
	}
	return route
}

func TestEachTurnOfStripesVisitsEveryMemberOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		v := grownVolume(t)
		inode, epoch := file(t, v)
		rule, first := v.Rules[epoch], rapid.Uint64Range(0, 1<<30).Draw(t, "first stripe")
		var visited []int
		for i := range uint64(len(rule.Members)) {
			visited = append(visited, int(uint32(mustLocate(t, v, inode, (first+i)*rule.Width, epoch).Member.ID)))
		}
		if slices.Sort(visited); !slices.Equal(visited, slices.Sorted(slices.Values(rule.Members))) {
			t.Fatalf("visited %v of %v", visited, rule.Members)
		}
	})
}

func TestLengthEndsExactlyWhereTheMemberChanges(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		v := grownVolume(t)
		inode, epoch := file(t, v)
		offset := rapid.Uint64Range(0, cf.MaxFileSize).Draw(t, "offset")
		route := mustLocate(t, v, inode, offset, epoch)
		inside := offset + rapid.Uint64Range(0, route.Length-1).Draw(t, "step")
		for _, at := range []uint64{inside, offset + route.Length - 1} {
			if got := mustLocate(t, v, inode, at, epoch); got.Member != route.Member {
				t.Fatalf("offset %d is on %x, within the run of %+v", at, got.Member.ID, route)
			}
		}
		if end := offset + route.Length; end != math.MaxUint64 && mustLocate(t, v, inode, end, epoch).Member == route.Member {
			t.Fatalf("the run of %+v goes on past %d", route, end)
		}
	})
}

func TestGrowthMovesNoFile(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		v := grownVolume(t)
		inode, epoch := file(t, v)
		before := *v
		before.Rules, before.Allotments = v.Rules[:epoch+1], v.Allotments[:epoch+1]
		offset := rapid.Uint64Range(0, cf.MaxFileSize).Draw(t, "offset")
		if was, is := mustLocate(t, &before, inode, offset, epoch), mustLocate(t, v, inode, offset, epoch); was != is {
			t.Fatalf("the byte moved from %+v to %+v", was, is)
		}
		if mustLocate(t, v, inode, 0, epoch).Member != mustLocate(t, v, inode, 0, v.Epoch()).Member {
			t.Fatal("the home depends on the epoch")
		}
		if root := mustLocate(t, v, cf.Root.Inode, 0, 0); root.Member != &v.Members[0] {
			t.Fatalf("the root is on %x", root.Member.ID)
		}
	})
}

func TestUnknownEpochIsStale(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		v := grownVolume(t)
		if _, err := Locate(v, 1, 0, rapid.Uint32Min(v.Epoch()+1).Draw(t, "epoch")); !errors.Is(err, cf.ErrStale) {
			t.Fatalf("got %v", err)
		}
	})
}
