package history

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sort"
	"strings"
)

// ErrNoInstant says that a snapshot is not a state that the files had while it was being taken.
var ErrNoInstant = errors.New("the snapshot is of no instant")

// Image is what a snapshot holds of the files of some chains.
type Image []holdings

// Look reads the chains' files in some volumes or snapshots, and fails if a size disagrees with the data.
func Look(chains []*Chain, volumes ...Dir) (image Image, err error) {
	image = make(Image, len(chains))
	for i, c := range chains {
		if image[i], err = c.look(volumes); err != nil {
			return nil, err
		}
	}
	return image, nil
}

// span is the times, both ends included, at which something can have been so.
type span struct{ from, to int64 }

// lifetime is when the state after a change can have existed: from the call of
// that change to the answer to the next.
func (c *Chain) lifetime(i int) span {
	if i+1 == len(c.links) {
		return span{c.links[i].call, math.MaxInt64}
	}
	return span{c.links[i].call, c.links[i+1].answer}
}

// CheckInstant fails unless there is one moment, between the request for a snapshot and its
// answer, at which every chain's files can have been as the image has them. Then it holds all
// that was acknowledged before the request, nothing that began after the answer, and with any
// change all that any chain had acknowledged before that began. No chain may be in a Step.
func CheckInstant(chains []*Chain, image Image, asked, answered int64) error {
	possible := []span{{asked, answered}}
	for n, c := range chains {
		var left []span
		first := sort.Search(len(c.links), func(i int) bool { return c.lifetime(i).to >= asked })
		for i := first; i < len(c.links) && c.links[i].call <= answered; i++ {
			if c.links[i].state != image[n] {
				continue
			}
			for _, s := range possible {
				if both := (span{max(s.from, c.lifetime(i).from), min(s.to, c.lifetime(i).to)}); both.from <= both.to {
					left = append(left, both)
				}
			}
		}
		if possible = left; len(possible) == 0 {
			return fmt.Errorf("%w from %d to %d:%s", ErrNoInstant, asked, answered, explain(chains, image, answered))
		}
	}
	return nil
}

// explain says when each chain last had its part of an image.
func explain(chains []*Chain, image Image, before int64) string {
	var text strings.Builder
	for n, c := range chains {
		found := -1
		for i, l := range slices.Backward(c.links) {
			if l.state == image[n] && (found < 0 || c.links[found].call > before) {
				found = i
			}
		}
		if found < 0 {
			fmt.Fprintf(&text, "\nchain %d never had %v", c.id, image[n])
			continue
		}
		life := c.lifetime(found)
		fmt.Fprintf(&text, "\nchain %d had its part from %d to %d, after change %d, %s", c.id, life.from, life.to, found, c.links[found].what)
	}
	return text.String()
}
