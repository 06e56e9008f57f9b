package nfs4

import "github.com/sheafnas/sheaf/nblade/internal/xdr"

// bitmap is a set of attributes.
type bitmap [3]uint32

const (
	bitmapSize = 4 + 4*len(bitmap{})
	// attrBeyond stands for all that a bitmap has no room for. No version defines it.
	attrBeyond = attribute(32*len(bitmap{}) - 1)
)

func bitmapOf(attrs ...attribute) (b bitmap) {
	for _, a := range attrs {
		b.add(a)
	}
	return b
}

func (b *bitmap) add(a attribute)     { b[a/32] |= 1 << (a % 32) }
func (b bitmap) has(a attribute) bool { return b[a/32]&(1<<(a%32)) != 0 }
func (b bitmap) isEmpty() bool        { return b == bitmap{} }
func (b bitmap) meets(o bitmap) bool  { return !b.and(o).isEmpty() }

func (b bitmap) and(o bitmap) bitmap     { return bitmap{b[0] & o[0], b[1] & o[1], b[2] & o[2]} }
func (b bitmap) or(o bitmap) bitmap      { return bitmap{b[0] | o[0], b[1] | o[1], b[2] | o[2]} }
func (b bitmap) without(o bitmap) bitmap { return bitmap{b[0] &^ o[0], b[1] &^ o[1], b[2] &^ o[2]} }

func readBitmap(args *xdr.Reader) (b bitmap) {
	for i := range args.Count() {
		if word := args.Uint32(); i < len(b) {
			b[i] = word
		} else if word != 0 {
			b.add(attrBeyond)
		}
	}
	return b
}

func (c *compound) putBitmap(b bitmap) {
	words := len(b)
	for words > 0 && b[words-1] == 0 {
		words--
	}
	c.out.Uint32(uint32(words))
	for _, word := range b[:words] {
		c.out.Uint32(word)
	}
}
