// plotly.js is loaded after the first page of EEG, by overview.js.
declare const Plotly: any;
