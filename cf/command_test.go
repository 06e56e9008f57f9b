package cf

import (
	"errors"
	"fmt"
	"math/rand"
	"reflect"
	"testing"
	"testing/quick"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

// random fills every field, so that one which the codec forgets is noticed.
func random[T any](rng *rand.Rand) *T {
	v, _ := quick.Value(reflect.TypeFor[T](), rng)
	return new(v.Interface().(T))
}

func randomSpan(rng *rand.Rand) *Span {
	fact := random[Fact](rng)
	fact.Attr.Type |= 1
	return &Span{
		ID: *random[SpanID](rng), Era: 3, Began: 4, Change: random[Handover](rng), Facts: []Fact{*fact}, Name: *random[Slot](rng), ToName: *random[Slot](rng),
		Taker: 5, Share: *random[Share](rng), Moves: 6, Inside: true, Others: 7, Fate: *random[Fate](rng), Done: Outcome{File: Delta{After: fact.Attr}},
	}
}

func randomCommands(rng *rand.Rand) (commands []Command) {
	write := &Write{File: *random[FileID](rng), Offset: rng.Uint64()}
	for _, change := range []Change{
		nil, random[Create](rng), random[SetAttr](rng), write, random[Remove](rng), random[Rename](rng), random[Link](rng),
		&WriteStripe{*write, 3, rng.Uint32(), *random[Writes](rng), ErrAccess}, random[CutStripes](rng), random[DropStripes](rng), random[Report](rng),
		&Reported{[]Report{*random[Report](rng)}}, &Obeyed{[]uint64{rng.Uint64(), 1}},
		random[Fill](rng), random[FillStripes](rng), random[Clone](rng), random[Stage](rng), random[Unstage](rng),
		random[ReleaseSpan](rng), &EpochStep{Action: Purge, Epoch: 7, Silent: 5}, random[Forestall](rng), randomSpan(rng), &Span{Refusal: ErrNotEmpty, Change: random[Forestall](rng)},
		random[AddImage](rng), random[RestoreImage](rng), &DropImages{[]SnapshotID{1, MaxSnapshotID}},
	} {
		commands = append(commands, Command{
			Time: *random[Time](rng), Limit: rng.Uint64(), Replies: rng.Uint64(),
			Caller: *random[Credentials](rng), Request: *random[RequestID](rng), Layout: *random[Layout](rng), Part: true, Spread: true, Until: 3, Change: change,
		})
	}
	return commands
}

func TestEncodingKeepsEveryField(t *testing.T) {
	rng := rand.New(rand.NewSource(1))
	for range 50 {
		for _, want := range randomCommands(rng) {
			var got Command
			encoded := want.Append(nil)
			if err := got.Decode(encoded); err != nil || !cmp.Equal(got, want, cmpopts.EquateEmpty()) {
				t.Fatalf("error %v, difference %s", err, cmp.Diff(want, got))
			}
			if got.Decode(encoded[:rng.Intn(len(encoded))]) == nil || got.Decode(append(encoded, 0)) == nil {
				t.Fatalf("a %T of the wrong length was accepted", want.Change)
			}
		}
		var got Reply
		want := random[Reply](rng)
		for _, delta := range []*Delta{&want.Outcome.File, &want.Outcome.Dir} {
			delta.After.Type |= 1
		}
		want.Outcome.ToDir = Delta{}
		if err := got.Decode(want.Append(nil)); err != nil || got != *want {
			t.Fatalf("error %v, difference %s", err, cmp.Diff(*want, got))
		}
	}
}

func TestStatusOf(t *testing.T) {
	for err, want := range map[error]Status{nil: OK, fmt.Errorf("x: %w", ErrStale): ErrStale, errors.ErrUnsupported: ErrIO} {
		if got := StatusOf(err); got != want {
			t.Errorf("%v is %v, want %v", err, got, want)
		}
	}
}

func FuzzDecodeCommand(f *testing.F) {
	for _, command := range randomCommands(rand.New(rand.NewSource(1))) {
		f.Add(command.Append(nil))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		var first, second Command
		if first.Decode(input) == nil && (second.Decode(first.Append(nil)) != nil || !reflect.DeepEqual(first, second)) {
			t.Errorf("%+v does not survive encoding", first)
		}
		var reply, again Reply
		if reply.Decode(input) == nil && (again.Decode(reply.Append(nil)) != nil || reply != again) {
			t.Errorf("%+v does not survive encoding", reply)
		}
	})
}
