package jetstream

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// A node watches the streams that follow its own in order of address: as far
	// as the third live owner, and at least minSpan. So each stream has a few
	// watchers, however many nodes there are.
	watchers = 3
	minSpan  = 8
	// listCost is how long each stream puts off the next listing of them all.
	listCost = 20 * time.Millisecond
	// maxWoken bounds the addresses that Wake keeps. Whoever asks will ask again.
	maxWoken = 1024
	// shunned is how long a journal is left alone after it could not be read.
	shunned = time.Minute
)

// watch is what a node knows of other nodes' journals.
type watch struct {
	// turn is held by the running Adopt, and guards the fields down to mu.
	turn     chan struct{}
	ring     []string // the other addresses, starting after this node's
	span     int
	listAt   time.Time
	lookAt   time.Time
	peers    map[string]*peer
	answered map[string]bool // addresses woken since the last round
	due      []*peer

	mu    sync.Mutex
	woken map[string]bool
	wake  chan struct{}
}

func newWatch() *watch {
	return &watch{
		turn: make(chan struct{}, 1), span: minSpan, peers: map[string]*peer{},
		answered: map[string]bool{}, woken: map[string]bool{}, wake: make(chan struct{}, 1),
	}
}

// peer is another node's journal, as last seen.
type peer struct {
	address string
	stream  *stream
	last    message
	seen    time.Time // zero unless the last look succeeded
	// silence is how long last has been seen to stay the last.
	silence time.Duration
	moving  bool // it has been seen to grow
	shunned time.Time
}

// observe takes a successful look into account. Time beyond limit since the one
// before was not spent watching, and may have stopped the holder too.
func (p *peer) observe(last message, now time.Time, limit time.Duration) {
	switch {
	case p.seen.IsZero():
		p.silence, p.moving = 0, false
	case last.seq != p.last.seq:
		p.silence, p.moving = 0, true
	default:
		p.silence += min(now.Sub(p.seen), limit)
	}
	last.body = nil
	p.last, p.seen = last, now
}

func (p *peer) holdsJournal() bool { return !p.seen.IsZero() && p.last.base > 0 }

func (p *peer) lost() bool { return p.holdsJournal() && p.last.held() && p.silence >= p.last.lease }

func (p *peer) resting() bool { return p.holdsJournal() && p.last.kind == kindRest }

// watching says whether the holder is a live owner, which watches in its turn.
func (p *peer) watching() bool {
	return p.holdsJournal() && p.last.held() && !p.last.standIn && p.moving && p.silence < p.last.lease/2
}

// Wake makes Adopt take the journal at an address at once if it is at rest,
// because someone has a question for it. Any other address is ignored. It never waits.
func (j *Journal) Wake(address string) {
	w := j.watch
	if w == nil || address == j.stream.address || !isToken(address) {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.woken[address] && len(w.woken) < maxWoken {
		w.woken[address] = true
		signal(w.wake)
	}
}

// Adopt waits until this node has taken over another's journal, and returns it
// with a new incarnation. That is one whose holder has been silent for its lease
// without leaving it at rest, or one at rest that Wake has named. Of several
// survivors, one gets it. It fails with errFenced when its owner comes back.
//
// Silence is counted only while Adopt runs, so call it again at once. It returns
// an error only when ctx ends or j has failed or closed, or if j is itself adopted.
func (j *Journal) Adopt(ctx context.Context) (*Journal, error) {
	w := j.watch
	if w == nil {
		return nil, errors.New("an adopted journal cannot adopt others")
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(j.ctx, cancel)()
	select {
	case w.turn <- struct{}{}:
		defer func() { <-w.turn }()
	case <-ctx.Done():
	}
	for ctx.Err() == nil {
		if len(w.due) > 0 {
			p := w.due[0]
			w.due = w.due[1:]
			if adopted := j.standIn(ctx, p); adopted != nil {
				return adopted, nil
			}
			continue
		}
		select {
		case <-ctx.Done():
		case <-w.wake:
			j.lookAtWoken(ctx)
		case <-time.After(time.Until(w.lookAt)):
		}
		if ctx.Err() == nil && !time.Now().Before(w.lookAt) {
			j.lookAround(ctx)
		}
	}
	if err := j.Err(); err != nil {
		return nil, err
	}
	return nil, ctx.Err()
}

// tick is the time between two rounds.
func (j *Journal) tick() time.Duration { return min(j.opts.Lease/8, j.limits.tick) }

// lookAround is one round of the watch.
func (j *Journal) lookAround(ctx context.Context) {
	w := j.watch
	w.lookAt = time.Now().Add(j.tick())
	clear(w.answered)
	signal(w.wake)
	if !time.Now().Before(w.listAt) {
		j.list(ctx)
	}
	watched := w.ring[:min(w.span, len(w.ring))]
	maps.DeleteFunc(w.peers, func(address string, p *peer) bool {
		return !slices.Contains(watched, address) && time.Now().After(p.shunned)
	})
	peers := j.look(ctx, watched)
	w.span = nextSpan(peers)
	for _, p := range peers {
		if p.lost() {
			w.due = append(w.due, p)
		}
	}
}

// nextSpan reaches to the last of the live owners that are needed, or twice as far as before.
func nextSpan(peers []*peer) int {
	live := 0
	for i, p := range peers {
		if p.watching() {
			if live++; live == watchers {
				return max(i+1, minSpan)
			}
		}
	}
	return max(2*len(peers), minSpan)
}

// list renews the ring. If it cannot, the old one serves.
func (j *Journal) list(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, j.limits.request)
	defer cancel()
	var ring []string
	names := j.stream.StreamNames(ctx)
	for name := range names.Name() {
		if address, ok := strings.CutPrefix(name, streamPrefix); ok && isToken(address) && address != j.stream.address {
			ring = append(ring, address)
		}
	}
	if names.Err() != nil {
		return
	}
	slices.Sort(ring)
	i, _ := slices.BinarySearch(ring, j.stream.address)
	j.watch.ring = slices.Concat(ring[i:], ring[:i])
	j.watch.listAt = time.Now().Add(time.Duration(len(ring)) * listCost)
}

// lookAtWoken looks at each woken address, but at none twice in one round.
func (j *Journal) lookAtWoken(ctx context.Context) {
	w := j.watch
	var addresses []string
	w.mu.Lock()
	for address := range w.woken {
		if !w.answered[address] {
			w.answered[address] = true
			delete(w.woken, address)
			addresses = append(addresses, address)
		}
	}
	w.mu.Unlock()
	for _, p := range j.look(ctx, addresses) {
		if p.resting() {
			w.due = append(w.due, p)
		}
	}
}

// look reads the last message at each address.
func (j *Journal) look(ctx context.Context, addresses []string) []*peer {
	peers := make([]*peer, len(addresses))
	var group errgroup.Group
	group.SetLimit(64)
	for i, address := range addresses {
		if j.watch.peers[address] == nil {
			j.watch.peers[address] = &peer{address: address}
		}
		p := j.watch.peers[address]
		if peers[i] = p; time.Now().After(p.shunned) {
			group.Go(func() error {
				j.lookAt(ctx, p)
				return nil
			})
		}
	}
	_ = group.Wait() // none fails
	return peers
}

func (j *Journal) lookAt(ctx context.Context, p *peer) {
	var last message
	var err error
	if p.stream == nil {
		p.stream, err = j.stream.find(ctx, p.address)
	}
	if err == nil {
		last, err = p.stream.last(ctx)
	}
	if err != nil {
		j.lose(p, err)
		return
	}
	p.observe(last, time.Now(), 2*j.tick())
}

// lose starts the watch on a peer afresh: while its stream is out of reach,
// its holder may be unable to write through no fault of its own.
func (j *Journal) lose(p *peer, err error) {
	*p = peer{address: p.address}
	if refused(err) && !errors.Is(err, errFenced) && !errors.Is(err, errReplaced) {
		p.shunned = time.Now().Add(shunned)
		j.opts.Logger.Error("cannot stand in for another node", "error", describe(p.address, err))
	}
}

// standIn tries to take a peer's journal, as it was last seen.
func (j *Journal) standIn(ctx context.Context, p *peer) *Journal {
	if !p.lost() && !p.resting() {
		return nil
	}
	adopted, err := j.takeFrom(ctx, p)
	if j.lose(p, err); err != nil {
		j.opts.Logger.Debug("did not take over a journal", "error", describe(p.address, err))
		return nil
	}
	return adopted
}

// takeFrom gives the journal a connection of its own, so that it can outlive j.
func (j *Journal) takeFrom(ctx context.Context, p *peer) (adopted *Journal, err error) {
	// Giving up is safe at any point: the next survivor tries after the lease.
	ctx, cancel := context.WithTimeout(ctx, j.limits.stall)
	defer cancel()
	opts := j.opts
	opts.Logger = opts.Logger.With("stream", streamPrefix+p.address)
	server, err := connect(opts, j.limits.request)
	if err != nil {
		return nil, err
	}
	s, err := server.find(ctx, p.address)
	if err == nil && s.id != p.stream.id {
		err = errReplaced
	}
	if err == nil {
		h := p.last.header
		h.standIn = true
		adopted, err = take(ctx, s, p.last, h, nil, opts, j.limits)
	}
	if err != nil {
		server.Conn().Close()
		return nil, err
	}
	return adopted, nil
}
