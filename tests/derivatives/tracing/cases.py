"""A case for each traced rule that is not a ufunc or a distribution, one expression to a line.

`v` is a vector of six inputs, `M` the same as two rows, and `a`, `b` and `c` its first three. `u`
is a long array and `U` a tall matrix that are made from it. `S` is a positive definite matrix.
"""

# ruff: noqa: E501 (a case reads best on one line)

NUMPY = """
np.array(v), np.asarray(v), np.asanyarray(v), np.ascontiguousarray(M.T), np.asfortranarray(M), np.copy(v), np.real(v), np.imag(v)
np.reshape(v, (3, 2)), np.ravel(M, "F"), np.squeeze(M[:1]), np.expand_dims(v, 0), np.transpose(M), np.matrix_transpose(M), np.permute_dims(M)
np.swapaxes(M, 0, 1), np.moveaxis(M, 0, 1), np.broadcast_to(v, (2, 6)), np.flip(M), np.fliplr(M), np.flipud(M), np.rot90(M), np.roll(v, 2)
np.tile(v, 2), np.repeat(v, 2), np.resize(v, 8), np.take(v, [7], mode="wrap"), np.take_along_axis(v, INDEX, 0), np.delete(v, 1), np.compress(INDEX > 1, v)
np.concatenate([v, [1]]), np.concat([v, v]), np.stack([v, v], 1), np.hstack([a, v]), np.vstack([v, v]), np.dstack([v, v]), np.column_stack([v, v]), np.block([M, M])
np.split(v, 2), np.array_split(v, 3), np.hsplit(M, 3), np.vsplit(M, 2), np.unstack(M), np.diag(v), np.diagflat(M), np.diagonal(M), np.tril(M), np.triu(M, 1)
np.append(v, a), np.full_like(v, a), np.full(2, a), np.insert(v, 1, a), np.atleast_1d(a), np.atleast_2d(v), np.atleast_3d(M), np.broadcast_arrays(a, v), np.meshgrid(v, v)
np.lib.stride_tricks.sliding_window_view(v, 2), np.pad(v, 2), np.pad(v, (1, 2), "reflect"), np.r_[a, v], np.c_[v, v]
written(np.copyto, v, a), written(np.fill_diagonal, M, c), written(np.put, v, [1], c), written(np.putmask, v, INDEX > 1, a)
written(np.add.at, v, INDEX, v), written(np.subtract.at, v, INDEX, a), np.add.reduceat(v, [0, 2, 2, 1]), np.add.reduceat(u, [0, 100])
np.sum(v), np.sum(M, 0, float), np.sum(M, axis=-1, keepdims=True), np.sum(u), np.sum(U, 0), np.sum(U, 1), np.add.reduce(M), np.add.reduce(M, 1)
np.prod(v), np.prod(M, 1), np.multiply.reduce(M), np.cumprod(M, 1), np.multiply.accumulate(v), np.cumsum(M), np.cumsum(u), np.add.accumulate(M)
np.max(v), np.amax(M, 0), np.min(u), np.amin(M, 1, keepdims=True), np.ptp(M, 1), np.maximum.reduce(M), np.minimum.reduce(v), np.maximum.accumulate(v), np.minimum.accumulate(M, 1)
np.any(v > 1), np.all(M > 0, 1), np.any(v), np.all(v), ~(v > 1), (v > 0) & (v < 1), (v > 1) | (a > 0), (v > 1) ^ (a > 0)
np.mean(v), np.mean(U, 0), np.var(M, 1, ddof=1), np.std(v), np.std(U, 0, keepdims=True), np.average(v), np.average(M, 1, [1, 2, 3]), np.average(T[:6], weights=v**2 + 1)
np.diff(v), np.diff(M, 2), np.diff(v, prepend=0, append=a), np.diff(M, axis=0, prepend=M), np.diff(v, 0, prepend=1), np.bincount(INDEX, v, 5)
np.linalg.norm(v), np.linalg.norm(M), np.linalg.norm(M, axis=0), [np.linalg.norm(v, k) for k in (0, 1, 3, -1, np.inf, -np.inf)], np.linalg.norm(u) ** 2
np.clip(v, 0.5, 1.5), np.clip(v, a + 0.1, b + 0.1), np.clip(v, None, 1), np.clip(v, 2, 1), v.clip(min=0.3)
np.where(v > 1, v, -a), np.where(INDEX > 1, v, 0), np.where(v, 1, 2), np.select([v < 0.5, v < 1.5], [v, a], b), np.piecewise(v, [v < 1, v < 0.5], [np.sin, 2.0, np.cos])
np.linspace(a, b, 4), np.linspace(0, v, 3, endpoint=False), np.linspace(a, b, 1), np.angle(v), np.i0(np.clip(v, -90, 90))
np.dot(M, M.T), np.dot(a, v), np.vdot(v, v), np.inner(M, v[:3]), np.outer(v, M), M @ A[:3, :3], A @ v, np.matmul(U, v[:3]), np.vecdot(M, M), np.matvec(M, v[:3])
np.tensordot(M, M), np.tensordot(M, M, (0, 0)), np.einsum("ij,kj", M, M), np.einsum("ii", S), np.einsum("ij,j->i", U, v[:3], optimize=True), np.kron(M, v)
np.linalg.multi_dot([M, M.T, M]), np.trace(M), np.trace(M, 1), np.trapezoid(v), np.trapezoid(M, v[:3]), np.trapezoid(M, dx=a, axis=0), np.subtract.outer(v, v)
np.convolve(v, v[:2]), np.convolve(v[:3], v, "same"), np.convolve(u, v[:4], "same"), np.convolve(u, T[:5], "valid"), np.convolve(T, u)
np.polyval(v, 0.7), np.polyval([1, 2, 3], v), np.polynomial.polynomial.polyval(v, v), np.polynomial.polynomial.polyval(T[:4], M), np.poly1d([1, 2])(v)
np.polynomial.Chebyshev([1, 2, 3], [0, 2])(v), np.polynomial.legendre.legval(T[:4], v), np.polynomial.hermite.hermval(v, [1, 2, 3])
np.cov(M), np.cov(v, T[:6], ddof=0), np.cov(M, rowvar=False, bias=True), np.cov(v), np.corrcoef(v + T[:6] ** 2, T[:6])
np.linalg.solve(S, v[:3]), np.linalg.inv(S), np.linalg.det(S), np.linalg.slogdet(S), np.linalg.matrix_power(S, -2), np.linalg.matrix_power(S, 3)
np.linalg.cholesky(S - 3 * np.diag(v[3:])), np.linalg.cholesky(S + np.tril(S, -1), upper=True)
np.interp(v, KNOTS, HEIGHTS), np.interp(v, KNOTS, HEIGHTS, -1, a), np.interp(T * 2 - 1, KNOTS, v), np.interp(a, KNOTS, v), np.interp(u, *[np.linspace(0, 3, 1400)] * 2)
np.interp(T, np.cumsum(0.1 + np.sin(v) ** 2), v), np.gradient(v), np.gradient(M, 0.5, T[:3]), np.gradient(v, KNOTS, edge_order=2), np.gradient(u, 1 + a**2, edge_order=2), np.sinc(v), np.sinc(u / 9)
np.correlate(v, v[:2]), np.correlate(v[:2], v, "same"), np.correlate(u, T[:40], "full"), np.convolve(u, u[:70] + 1), np.convolve(T, u[:30], "same"), np.convolve(np.tile(u, 20), np.tile(T, 20))[::90]
np.sort(v), np.sort(M, 0), np.sort(M, None, kind="stable"), np.sort(u[:37]), written(lambda k: k.sort(), v), np.median(v), np.median(M, 1, keepdims=True), np.percentile(u[:50], 90), np.quantile(M, [0, 0.3, 1], 1), np.quantile(v, 0.4, method="higher")
np.fft.fft(v), np.fft.ifft(M, 4, 0, "ortho"), np.fft.rfft(v, 5), np.fft.irfft(v), np.fft.hfft(v), np.fft.ihfft(v, norm="forward"), np.fft.fftshift(v), np.fft.ifftshift(M)
np.fft.fft2(M), np.fft.ifft2(M), np.fft.rfft2(M), np.fft.irfft2(M, (2, 5)), np.fft.fftn(M, axes=[0]), np.fft.ifftn(M), np.fft.rfftn(M, (3, 4), (0, 1)), np.fft.irfftn(M)
np.fft.fft(u), np.fft.irfft(np.fft.rfft(u) * 1j, 150), np.fft.irfft(np.fft.rfft(U, 151, 0, "ortho") * 1j, 151, 0), np.fft.ifft(u * (1 + 1j * T), 200, norm="forward")
np.linalg.eigvalsh(S), np.linalg.eigvalsh([S, S + np.tril(S, -1)], "U"), np.linalg.eigh(S).eigenvalues, np.linalg.eigh(S + np.diag([0, 3, 6]))[1] ** 2, np.linalg.cond(S)
np.linalg.svd(M, compute_uv=False), np.linalg.svd(S)[1], np.linalg.svdvals(U), [np.linalg.norm(M, k) for k in (2, -2, "nuc", 1, -1, np.inf)]
np.linalg.lstsq(A[:, :3], v)[:2][0], np.linalg.lstsq(A[:, :3], v)[1], np.linalg.lstsq(np.ones((6, 2)), v)[0], np.polyfit(T, u, 2), np.polyfit(KNOTS, np.c_[v, v**2], 1, w=T[:6])
*np.linalg.lstsq(np.r_[S, A[:2, :3]], v[:5]), np.linalg.lstsq(np.c_[S, A[:3]], M.T)[0], np.linalg.lstsq(np.kron(A[:, :5], S), T[:18] * a)[0], np.linalg.pinv(np.r_[S, A[:2, :3]])
np.sum(v[np.nonzero(v > 1)]), np.sum(v[np.flatnonzero(v < 0.5)]), v[np.where(v > 0)].sum(), np.searchsorted(KNOTS, v), np.digitize(v, KNOTS), np.searchsorted(KNOTS, a, "right")
np.logaddexp.reduce(M), np.logaddexp.reduce(M, 1, keepdims=True), np.logaddexp.accumulate(v)
"""

SKIPPING_NAN = """
np.nanmedian(v), np.nanquantile(M, [0.2, 1], 1), np.nanpercentile(v, 30), np.nansum(v), np.nansum(M, 0), np.nanmean(M, 1), np.nanmean(u), np.nan_to_num(v), np.nan_to_num(v, nan=2.0, posinf=3.0, neginf=-3.0)
"""

# `z` is three complex numbers, and `r` three that lie on the real axis.
COMPLEX = """
z + a, z - z[0], -z, +z, z * z[0], z * 2j, z / (z[0] + 0.1j), z / (1 + 2j), np.reciprocal(z + 0.1j), np.conj(z), abs(z), np.square(z), A[:3, :3] * 1j @ z
np.sqrt(z), np.log(z + 0.1j), np.log10(z + 0.1j), np.angle(z), np.angle(z, deg=True), z**2, (z + 0.1j) ** -3, (z + 0.1j) ** 0.3, 2 ** (z / 9)
np.exp(z / 9), np.sin(z / 9), np.cos(z / 9), np.sinh(z / 9), np.cosh(z / 9), np.tanh(z), np.tan(z)
np.sum(z), np.mean(z), np.cumsum(z), np.diff(z), np.diff(z, prepend=1j), np.prod(z), np.linalg.norm(z), np.where(v[:3] > 1, z, 1j), np.vdot(z, z + 1j), np.vecdot(z, z + 1j)
np.linalg.solve(S + 1j * np.diag(v[:3]), z), np.linalg.det(S * 1j + 1), np.polyval(z, 1j), np.convolve(z, [1j, 2]), np.matvec(S, z)
1 + np.sqrt([r, np.conj(r), -r, 1 - r**2, r**2 - 1, r * r[0] - 1, -2 * r]), np.angle(r)
1 + np.sqrt(1 / (r + 0.1)), np.log(-2 / (r + 0.1)), 1 + np.sqrt(r / (r[0] + 0.1) - 0.1), ((r + 0.1) * a - 0.2) ** 0.3
1 + np.sqrt([(1j * v) ** 2, 1j * v * (1j * a)]), 1 + np.sqrt(np.array([1, a, 2 + 1j]) ** 2 - b)
special.wofz(z / 200), special.wofz(v), special.wofz(v[:3] + 1j * v[3:] ** 2), np.fft.fft(z), np.correlate(z, z[:2]), np.gradient(z)
np.linalg.eigvalsh(S + 1j * (np.outer(v[:3], T[:3]) - np.outer(T[:3], v[:3]))), abs(np.linalg.eigh(S + np.diag([0, 3, 6]) + 1j * np.tril(S, -1))[1]) ** 2, np.linalg.svdvals(S[:2] + 1j * M), np.linalg.lstsq(np.r_[S, 1j * A[:2, :3]], v[:5])[0], linalg.expm(1j * S * np.sin(a))
cmath.sqrt(z[0]), cmath.sqrt(a), cmath.exp(z[0] / 9), cmath.log(z[0] + 0.1j), cmath.log10(z[0] + 0.1j), cmath.phase(z[0]), cmath.polar(z[0]), cmath.rect(a, b)
cmath.sin(z[0] / 9), cmath.cos(z[0] / 9), cmath.tan(z[0]), cmath.sinh(z[0] / 9), cmath.cosh(z[0] / 9), cmath.tanh(z[0])
"""

SCIPY = """
special.logsumexp(v), special.logsumexp(M, 1, keepdims=True), special.logsumexp(u), special.logsumexp(M, axis=1, b=[1, 2, 0])
special.logsumexp(np.log(abs(M)), 0), special.logsumexp(T[:6], b=v)
special.softmax(v), special.softmax(M, 0), special.log_softmax(M, axis=1), special.softplus(v)
special.polygamma(0, v + 0.1), special.polygamma(2, v + 0.1), special.factorial(np.minimum(v, 90))
special.multigammaln(v + 1, 3)
special.comb(v, 2), special.comb(a, np.arange(12)), special.comb(3.5, v), special.binom(v, 2), special.binom(a, np.arange(30)), special.poch(v, INDEX), special.poch(a, 12)
stats.entropy(v), stats.entropy(abs(M), base=2, axis=1), stats.entropy(T[:6], v)
stats.multivariate_normal.logpdf(A[:, :3], v[3:], S), stats.multivariate_normal(v[:3], S).pdf(A[0, :3]), FIXED.logpdf(M), stats.multivariate_t.logpdf(M, v[3:], S, df=4)
stats.multivariate_normal.logpdf(v, cov=a)
stats.multivariate_t.logpdf(A[:, :3], df=a, shape=S)
stats.dirichlet.logpdf([0.2, 0.3, 0.5], v[:3])
stats.dirichlet.pdf(v[:2] / 4, [2, 1, 3])
stats.multinomial.logpmf([[3, 2, 0], [0, 1, 4], [1, 1, 1]], 5, [a / 4, b / 4, 1 - a / 4 - b / 4]), stats.multinomial.pmf([1, 2, 0], 3, v[:3] ** 2 / (v[:3] @ v[:3]))
stats.gamma.nnlf((a, -0.1, b), T), stats.norm(a, scale=b).cdf(v), stats.truncnorm.logpdf(0.5, -a / 0.1, np.inf, a, 0.1), stats.truncnorm.cdf(-T, -np.inf - a, -a, a)
linalg.solve(S, v[:3]), linalg.solve(S, M.T, assume_a="pos"), linalg.solve(S + np.tril(S, -1), v[:3], False, False, False, True, "sym"), linalg.solve(S + np.tril(S, -1), v[:3], transposed=True)
linalg.inv(S, check_finite=False), linalg.det(S), linalg.cholesky(S), linalg.cho_solve(linalg.cho_factor(S, True), v[:3]), linalg.solve_triangular(S, v[:3], "T", True), linalg.norm(M, axis=1)
linalg.block_diag(M, a), linalg.toeplitz(v), linalg.circulant(v), linalg.hankel(v[:3], v[2:])
integrate.trapezoid(M, T[:3]), integrate.cumulative_trapezoid(u, T, initial=0), integrate.cumulative_trapezoid(M, dx=a, axis=0)
distance.cdist(M, A[:, :3]), distance.cdist(M, M + 0.1, "cityblock"), distance.pdist(M.T, "sqeuclidean"), distance.squareform(v), distance.squareform(distance.squareform(v))
linalg.eigh(S, eigvals_only=True), linalg.eigh(S + np.diag([0, 3, 6]), lower=False)[1] ** 2, linalg.eigvalsh(np.diag(v[:3]), S, subset_by_index=[0, 1]), linalg.eigh(np.diag([1, 5, 9]), S)[1] ** 2, linalg.svdvals(M), linalg.svd(M)[1], *linalg.lstsq(np.r_[S, A[:2, :3]], v[:5]), linalg.pinv(S)
linalg.expm(np.sin(np.array([[-a, b], [a, -b - c]]))), linalg.expm(-S * T[::50, None, None]), linalg.expm(-S * 30) * 1e3, linalg.expm(np.kron(A[:4, :4], S) / 30)
fft.fft(v), fft.ifft(v), fft.rfft(u), fft.irfft(v, 7), fft.hfft(v), fft.ihfft(v), fft.fft2(M), fft.ifft2(M), fft.rfft2(M), fft.irfft2(M), fft.fftn(M), fft.ifftn(M), fft.rfftn(M), fft.irfftn(M, workers=1), fft.fftshift(v), fft.ifftshift(v)
[f(v, k, norm=n) for f in (fft.dct, fft.idct, fft.dst, fft.idst) for k in (1, 2, 3, 4) for n in (None, "ortho")], fft.dctn(M), fft.idctn(M, norm="forward"), fft.dstn(M, 1, [4], [1]), fft.idstn(M)
signal.convolve(v[:2], v, "same"), signal.convolve(U, M), signal.correlate(v, v[:4], "same"), signal.correlate(M, A, "valid"), signal.fftconvolve(u, u[:60] + 1, "same"), signal.oaconvolve(u, T[:9], "valid"), signal.fftconvolve(U, U[:20] + 1, "same")
signal.convolve2d(A, M), signal.convolve2d(A * a, M, "same", "symm"), signal.convolve2d(M, A[:2, :2], "full", "fill", 2.0), signal.correlate2d(A * a, M, "same", "wrap"), signal.correlate2d(M, A[:2, :2], "valid")
signal.lfilter([1, 2], [2, -1, 0.3], u), signal.lfilter(v[:3], 1, T), signal.lfilter([1, a], [1, np.tanh(b) / 2, 0, 0.1], T), signal.lfilter([1], [1, -0.5], U, 0), signal.lfilter([1], [1, np.tanh(a)], M), *signal.lfilter(v[:3], [2, np.tanh(c)], v, zi=v[4:]), signal.sosfilt(SOS, u)
signal.filtfilt(*signal.butter(2, 0.3), u), signal.filtfilt([1, 1], [2, -1], U, 0, "even", 4), signal.sosfiltfilt(SOS, u), signal.savgol_filter(u, 7, 2), signal.savgol_filter(U, 6, 3, 1, 0.1, 0), signal.savgol_filter(v, 5, 2, mode="mirror")
[ndimage.convolve1d(v, v[:k], mode=m, cval=a, origin=o) for k in (3, 4) for o in (-1, 0) for m in ("reflect", "mirror", "nearest", "wrap", "constant")], ndimage.correlate1d(U, T[:4], 0, origin=1), ndimage.convolve(A, M), ndimage.correlate(A * a, M, mode="wrap", origin=(0, 1))
ndimage.gaussian_filter1d(u, 5), ndimage.gaussian_filter1d(v, 2, order=1), ndimage.gaussian_filter(U, (2, 0.5), mode="nearest"), ndimage.gaussian_filter1d(u, 2 + np.sin(a)), ndimage.gaussian_filter(A, 2 + np.sin(a), radius=2)
ndimage.uniform_filter1d(u, 4), ndimage.uniform_filter(U, (5, 2)), ndimage.laplace(M), ndimage.sobel(M, 0), ndimage.prewitt(U, mode="constant")
LINEAR(M.T / 3), LINEAR((a, v)), SMOOTH(M.T / 3), SURFACE(np.sin(a), KNOTS), SURFACE.ev(v, v[::-1]), SURFACE(v, a, dx=1, grid=False), ND_SPLINE(M.T / 3), LINEAR(np.c_[u, u[::-1]])
interpolate.interpn((KNOTS, KNOTS[::-1]), A, M.T)
interpolate.RegularGridInterpolator((KNOTS, KNOTS), np.outer(v, v), bounds_error=False, fill_value=2.0)(np.c_[T, T[::-1] * 1.2]), interpolate.RegularGridInterpolator((KNOTS[:2], KNOTS[:3]), M, "linear", False, None)([a, b]), interpolate.RectBivariateSpline(KNOTS, KNOTS, A * v, ky=2)(T[::9], T[::20], dy=1), interpolate.RectBivariateSpline(KNOTS, KNOTS, A * v).ev(a, b)
interpolate.CubicSpline(KNOTS, v, bc_type=((1, a), "natural"))(T), interpolate.CubicSpline(KNOTS[:3], M, 1)(T), interpolate.CubicSpline(KNOTS, np.r_[v[:5], a], bc_type="periodic")(2 * T), interpolate.make_interp_spline(KNOTS, v, bc_type=([(2, 0.0)], [(1, b)])).derivative()(T), interpolate.CubicSpline(KNOTS, v).integrate(0, np.sin(a)), interpolate.CubicSpline(np.arange(300.0), np.r_[u, u])(T * 99)
interpolate.CubicHermiteSpline(KNOTS, v, v**2)(T), interpolate.PchipInterpolator(KNOTS, v)(T), interpolate.pchip_interpolate(KNOTS, v, a), interpolate.PPoly(M, KNOTS[:4])(T), interpolate.splev(T, interpolate.splrep(KNOTS, v)), interpolate.UnivariateSpline(KNOTS, v, s=0, ext=3)(2 * T), interpolate.InterpolatedUnivariateSpline(KNOTS, v, k=2).integral(0, 9)
interpolate.interp1d(KNOTS[::-1], v, "cubic")(T), interpolate.interp1d(KNOTS[:3], M, bounds_error=False, fill_value=(0, a))(T), interpolate.interp1d(KNOTS, v, fill_value="extrapolate")(2 * T), interpolate.interp1d(KNOTS + np.tanh(a), v, bounds_error=False, fill_value=0)(T)
integrate.simpson(u, x=T), integrate.simpson(M, dx=0.5), sparse_linalg.spsolve(sparse.diags([7 + np.sin(v), np.sin(v[1:])], [0, 1], format="csc"), v)
[k((v, (INDEX, INDEX[::-1]))) @ v[:3] for k in (sparse.coo_array, sparse.coo_matrix, sparse.csr_array, sparse.csr_matrix, sparse.csc_array, sparse.csc_matrix)]
[k(np.diag(v)) @ v for k in (sparse.dia_array, sparse.dia_matrix, sparse.dok_array, sparse.dok_matrix, sparse.lil_array, sparse.lil_matrix)]
[k @ v for D in [sparse.diags_array(v[:3])] for k in (sparse.block_diag([D, D]), sparse.bmat([[D, D], [None, D]]), sparse.block_array([[D, None], [D, D]]), sparse.kron(D, np.eye(2)), sparse.vstack([sparse.hstack([D, D])] * 2), sparse.spdiags([v], [1], 6, 6))]
SPARSE @ v, v @ SPARSE, SPARSE.dot(np.outer(v, v))
CUBIC(v), CUBIC(v, 1), CUBIC(v, extrapolate=False), PERIODIC(v), B_SPLINE(v), BERNSTEIN(v), BARYCENTRIC(v / 9), KROGH(v / 9), FITTED(v), FITTED(v, 1, ext="zeros"), FITTED(v, ext=3)
interpolate.splev(v, TCK), interpolate.splev(v, TCK, 1, 1), interpolate.splev(v, TCK, der=1, ext=3), interpolate.splev(T, (TCK[0], np.r_[v, 0, 0, 0, 0], 3))
interpolate.interp1d(KNOTS, HEIGHTS)(v)
interpolate.interp1d(KNOTS, HEIGHTS, "cubic", bounds_error=False, fill_value=(1, 2))(v), interpolate.interp1d(KNOTS, HEIGHTS, fill_value="extrapolate")(v)
interpolate.CubicSpline(KNOTS, v)(T), interpolate.CubicSpline(KNOTS, v, bc_type="natural")(v, 1), interpolate.make_interp_spline(KNOTS, v).integrate(0, 1), interpolate.BSpline(TCK[0], v, 3)(T), interpolate.interp1d(KNOTS, v)(T)
"""

# `s` is a Series of v, and `t` one with other labels. `f` is a frame of two columns, and `g` has a key and text too.
PANDAS = """
s.copy(), s.head(2), s.tail(2), s.take([1, 0]), s.drop("c"), s.get("b"), s.get("q", a), s.rename("n").to_frame().squeeze(), s.to_list(), s.tolist(), list(s.to_dict().values()), len(s), "a" in s, list(s)
s.shift(2), s.shift(-1, fill_value=a), GAPPY.shift(1, fill_value=a), f.shift(1, axis=1, fill_value=b), s.reindex(list("cxa"), fill_value=a), GAPPY.reindex(list("bx"), fill_value=a), s.reindex(list("cxa"), method="ffill"), s.reindex_like(t)
s.align(t)[0], s.align(t, join="inner")[1], t.sort_index(), s.set_axis(list("fedcba")) + s, s.rename_axis("k").reset_index(drop=True), f.transpose(), f.T.sum(), np.transpose(f).sum(), f.xs("b"), f.to_numpy(float), f.values
g.set_index(["key", "text"]).p.unstack(fill_value=a), g.sort_values("text", ascending=False).p, f.join(t.rename("t")), pd.concat([s, t], axis=1), pd.Series([a, b]), pd.Series(a, list("ab")), pd.DataFrame({"p": a, "q": s})
[k.sum() for _, k in f.items()], [k[["p", "q"]].sum() for _, k in g.iterrows()], [k.p for k in g.itertuples()], len(f.keys()), f.copy().pop("p"), written(lambda k: k.insert(0, "n", a), f), written(lambda k: k.loc.__setitem__(("b", "p"), c), f)
s.sum(), s.sum(skipna=False), s.sum(min_count=5), f.sum(axis=1, min_count=1), f.sum("rows"), s.prod(), f.prod(axis=1, min_count=2), s.mean(), f.mean(axis=1), f.mean(skipna=False), (s > 1).sum(), (s > 1).mean()
s.min(), s.max(), f.max(axis=1), f.min(), f.max(axis=None), f.where(f > 0).max().sum(), s.max(skipna=False), (s > 1).any(), (f > 0).all(axis=1), s.any(), s.all()
s.var(), s.std(ddof=0), f.var(axis=1), f.var(ddof=2), f.std(skipna=False), np.var(s), np.std(s, ddof=1), np.sum(f, axis=1), np.prod(s), np.mean(f), np.min(s), np.max(f, 0), np.amin(s), np.amax(s), np.any(s > 1), np.all(s > 0)
s.median(), f.median(axis=1), s.quantile(0.3), f.quantile([0.1, 0.8]), s.cumsum(), s.cumprod(), f.cumsum(axis=1), s.cumsum(skipna=False), s.cummax(), f.cummin(), np.cumsum(f), np.cumprod(s), np.maximum.accumulate(t) - s, s.diff(), f.diff(-1, axis=1)
s.rolling(2).sum(), s.rolling(4, 1, True).mean(), f.rolling(3, min_periods=2).max(), s.rolling(3).min(), s.rolling(3, 2).var(), f.rolling(4).std(ddof=0), s.expanding().mean(), f.expanding(2).sum(), s.expanding().max()
s.ewm(span=3).mean(), f.ewm(0.5, min_periods=2).mean(), s.ewm(halflife=2, adjust=False).mean(), GAPPY.ewm(alpha=np.nan_to_num(np.sin(a)) / 3 + 0.45, adjust=False).mean(), pd.Series(u).ewm(alpha=0.2).mean(), GAPPY.ewm(com=np.nan_to_num(np.sin(a)) + 2).mean()
s.where(s > 1), s.where(t > 1, 0), s.mask(t > 1, a), s.where(GAPPY[:3] > 0, t), s.mask(GAPPY[:3] > 0, t), f.where(GAPPY > 0, 0), f.mask(s > 1, t, axis=0), f.where(f > 1, f.sum(), axis=1), s.where(lambda k: k > 1, lambda k: -k), GAPPY.where(s > 1, a)
s.clip(0.5, 1.5), s.clip(1.5, 0.5), s.clip(lower=GAPPY), s.clip(upper=np.nan), GAPPY.clip(a, b), GAPPY.clip(upper=s), f.clip(GAPPY, axis=0), f.clip(upper=[1, np.nan], axis=1), np.clip(s, None, GAPPY)
s.fillna(a), GAPPY.fillna(t), s.fillna(t), f.fillna({"p": a}), f.fillna(f.sum()), s.isna(), s.isnull(), s.notna(), f.notnull(), s.abs(), abs(s), -s, +s, ~(s > 1), (s > 1).astype(float), s.head(1).item()
(s > 0) & (s < 1), (s > 1) | (GAPPY > 0), (s > 1) ^ (a > 1), (INDEX > 1) & (s > 1), (INDEX > 1) | (s > 1), (INDEX > 1) ^ (s > 1), np.hypot(s, t), np.exp(f / 9), s.map(lambda k: k * a), s.apply(np.hypot, args=(2.0,))
s.dot(s[::-1]), s @ f, f @ v[:2], v @ f, f.sub(t, axis="rows"), f.mul(v, axis=0), f.add(f.head(2), fill_value=a), s.subtract(t, None, 1.0), s.multiply(t), s.div(t + 0.1), s.divide(2), s.rdiv(2)
g.groupby("key").p.sum(), g.groupby("key")[["p", "q"]].mean(), g.groupby("key", sort=False).p.max(), s.groupby(INDEX).min(), s.groupby(INDEX).prod(), s.groupby(INDEX).sum(min_count=2), s.groupby(INDEX).var(), s.groupby(INDEX).std(ddof=0)
s.groupby(INDEX).transform("max"), s.groupby(GAPPY > 0).agg("sum"), s.groupby(GAPPY.round()).aggregate("mean"), s.groupby(GAPPY.round()).transform("sum"), s.groupby(GAPPY.round(), dropna=False).sum(), f.assign(k=INDEX, w=1.0).groupby("k", as_index=False).sum()
g.groupby("key", as_index=False).p.sum(), g.groupby("key").sum(numeric_only=True), s.groupby(INDEX).shift(fill_value=a), s.groupby(INDEX).diff(), s.groupby(INDEX).get_group(2), [k.p.sum() for _, k in g.groupby("key")], s.groupby(INDEX).head(1)
"""
