% Writes octave_nested_*.mat, with the values of octave_v7.mat: octave-cli write_nested_files.m
save_header_format_string("# Created by Octave");
load("octave_v7.mat", "R", "g_los", "ue_positions");
for m = 1:3
  for k = 1:4
    R_cells{m, k} = R(:, :, m, k);
    links(m, k).note = "text";
    links(m, k).mean = g_los(:, m, k);
  end
end
params.title = "text"; params.nothing = []; params.channel.R = R; params.channel.tau_p = 2;
params.parts = {real(g_los), imag(g_los)};
params.places = num2cell(ue_positions', 2);
setups = {struct("R", eye(2)), struct("R", R)};
names = {"R_cells", "links", "params", "setups"};
save("-v7", "octave_nested_v7.mat", names{:});
save("-text", "octave_nested_text.mat", names{:});
